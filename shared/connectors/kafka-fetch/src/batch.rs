//! Kafka's batches of messages, and which of them a committed reader sees.

use std::collections::HashSet;
use std::io;

use crate::compression::decompress;
use crate::request::AbortedTransaction;
use crate::wire::WireReader;

/// The "magic" number of the record batches that Kafka has written since 0.11.
const FORMAT: i8 = 2;
const COMPRESSION_MASK: i16 = 0b111;
const IS_TRANSACTIONAL: i16 = 1 << 4;
/// Set in a control batch, whose one message says that a transaction was committed or aborted.
const IS_MARKER: i16 = 1 << 5;
/// The key of a transaction marker is a version and a kind. This is the kind of an abort.
const ABORT: &[u8] = &[0, 0];

/// One message, borrowed from its batch.
pub struct Message<'a> {
    pub offset: i64,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    /// Not parsed until one is asked for.
    headers: WireReader<'a>,
}

/// A record batch whose messages may still be compressed.
pub(crate) struct Batch<'a> {
    first_offset: i64,
    /// The offset after the batch as it was written. Compaction removes messages, so it may be well past the last one.
    pub end_offset: i64,
    /// The compression codec and the flags.
    attributes: i16,
    producer_id: i64,
    /// The number of messages.
    count: i32,
    messages: &'a [u8],
}

/// Leaves the batches of aborted transactions out of one partition's response. A broker sends them even to a
/// `read_committed` client, with a list of where each such transaction begins.
pub(crate) struct AbortFilter {
    /// The aborted transactions that have not begun yet, the earliest last.
    upcoming: Vec<AbortedTransaction>,
    /// The producers whose present transaction will turn out aborted.
    aborting_producers: HashSet<i64>,
}

impl<'a> Message<'a> {
    /// The value of the first header of that name.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        let mut wire = self.headers;
        let count = wire.varint()?;
        let mut headers = (0..count).map_while(|_| wire.varbytes().zip(wire.varbytes()));
        let (_, value) = headers.find(|(key, _)| *key == Some(name.as_bytes()))?;
        value
    }
}

impl<'a> Batch<'a> {
    /// Takes the next batch off the front of `batches`. `None` if no whole batch is left.
    pub fn split_off(batches: &mut WireReader<'a>) -> Option<io::Result<Self>> {
        let first_offset = batches.i64()?;
        let mut rest = WireReader(batches.bytes()?);
        let _leader_epoch = rest.i32();
        let format = rest.i8();
        let checksum = rest.i32();
        Some(match (format, checksum) {
            (Some(FORMAT), Some(checksum)) if checksum.cast_unsigned() == crc32c::crc32c(rest.0) => {
                Self::parse(first_offset, rest).ok_or_else(malformed)
            }
            (Some(FORMAT), _) => Err(io::Error::other("their checksum is wrong")),
            _ => Err(io::Error::other("they are in a format that we do not know")),
        })
    }

    fn parse(first_offset: i64, mut wire: WireReader<'a>) -> Option<Self> {
        let attributes = wire.i16()?;
        let last_offset_delta = wire.i32()?;
        let end_offset = first_offset.checked_add(i64::from(last_offset_delta) + 1)?;
        let _first_timestamp = wire.i64()?;
        let _max_timestamp = wire.i64()?;
        let producer_id = wire.i64()?;
        let _producer_epoch = wire.i16()?;
        let _first_sequence = wire.i32()?;
        let count = wire.i32()?;
        Some(Self { first_offset, end_offset, attributes, producer_id, count, messages: wire.0 })
    }

    /// Calls `visit` with each message. Returns the size of the messages after decompression.
    pub fn read(&self, buffer: &mut Vec<u8>, mut visit: impl FnMut(&Message<'_>)) -> io::Result<usize> {
        if self.count == 0 {
            return Ok(0);
        }
        let decompressed = decompress(self.attributes & COMPRESSION_MASK, self.messages, buffer)?;
        let mut wire = WireReader(decompressed);
        for _ in 0..self.count {
            visit(&self.split_off_message(&mut wire).ok_or_else(malformed)?);
        }
        if wire.0.is_empty() { Ok(decompressed.len()) } else { Err(malformed()) }
    }

    #[inline]
    fn split_off_message<'m>(&self, messages: &mut WireReader<'m>) -> Option<Message<'m>> {
        let mut wire = WireReader(messages.varbytes()??);
        let _attributes = wire.i8()?;
        let _timestamp_delta = wire.varint()?;
        let offset = self.first_offset.checked_add(wire.varint()?)?;
        Some(Message { offset, key: wire.varbytes()?, value: wire.varbytes()?, headers: wire })
    }
}

impl AbortFilter {
    pub fn new(mut aborted: Vec<AbortedTransaction>) -> Self {
        aborted.sort_by_key(|transaction| std::cmp::Reverse(transaction.first_offset));
        Self { upcoming: aborted, aborting_producers: HashSet::new() }
    }

    /// Whether the batch has messages for a committed reader. Call it for every batch, in order.
    pub fn admit(&mut self, batch: &Batch<'_>) -> io::Result<bool> {
        while let Some(begun) = self.upcoming.pop_if(|transaction| transaction.first_offset < batch.end_offset) {
            self.aborting_producers.insert(begun.producer_id);
        }
        if batch.attributes & IS_MARKER == 0 {
            let is_transactional = batch.attributes & IS_TRANSACTIONAL != 0;
            return Ok(!is_transactional || !self.aborting_producers.contains(&batch.producer_id));
        }
        // An abort marker ends its producer's aborted transaction. No marker is shown to the reader.
        batch.read(&mut Vec::new(), |marker| {
            if marker.key.and_then(|key| key.get(2..4)) == Some(ABORT) {
                self.aborting_producers.remove(&batch.producer_id);
            }
        })?;
        Ok(false)
    }
}

/// Like this file's other errors, it completes the sentence "the messages at offset … cannot be read: ".
fn malformed() -> io::Error {
    io::Error::other("they are malformed")
}
