//! Kafka's batches of messages, and which of them a committed reader sees.

use std::collections::HashSet;
use std::io;

use crate::compression::unpack;
use crate::request::Aborted;
use crate::wire::Wire;

const FORMAT: i8 = 2;
const COMPRESSION: i16 = 0b111;
const IS_TRANSACTIONAL: i16 = 1 << 4;
const IS_MARKER: i16 = 1 << 5;
/// The key of a marker is a version and a kind.
const ABORT: &[u8] = &[0, 0];

pub struct Message<'a> {
    pub offset: i64,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    headers: Wire<'a>,
}

pub(crate) struct Batch<'a> {
    first_offset: i64,
    /// Compaction leaves gaps, so this may be well past the last message.
    pub end_offset: i64,
    attributes: i16,
    producer: i64,
    count: i32,
    messages: &'a [u8],
}

/// Follows the aborted transactions through one partition's batches.
pub(crate) struct Transactions {
    /// The last begins first.
    ahead: Vec<Aborted>,
    /// The producers whose present transaction will turn out aborted.
    doomed: HashSet<i64>,
}

impl<'a> Message<'a> {
    /// The value of the first header of that name.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        let mut wire = self.headers;
        let mut headers = (0..wire.varint()?).map_while(|_| wire.varbytes().zip(wire.varbytes()));
        headers.find(|(own, _)| *own == Some(name.as_bytes()))?.1
    }
}

impl<'a> Batch<'a> {
    /// `None` if no whole batch is left.
    pub fn split_off(batches: &mut Wire<'a>) -> Option<io::Result<Self>> {
        let (first_offset, mut rest) = (batches.i64()?, Wire(batches.bytes()?));
        Some(match (rest.i32(), rest.i8(), rest.i32()) {
            (_leader_epoch, Some(FORMAT), Some(sum)) if sum.cast_unsigned() == crc32c::crc32c(rest.0) => {
                Self::parse(first_offset, rest).ok_or_else(malformed)
            }
            (_, Some(FORMAT), _) => Err(io::Error::other("their checksum is wrong")),
            _ => Err(io::Error::other("they are in a format that we do not know")),
        })
    }

    fn parse(first_offset: i64, mut wire: Wire<'a>) -> Option<Self> {
        let (attributes, end_offset) = (wire.i16()?, first_offset.checked_add(i64::from(wire.i32()?) + 1)?);
        let (_first_time, _last_time) = (wire.i64()?, wire.i64()?);
        let (producer, _epoch, _sequence, count) = (wire.i64()?, wire.i16()?, wire.i32()?, wire.i32()?);
        Some(Self { first_offset, end_offset, attributes, producer, count, messages: wire.0 })
    }

    /// Shows `visit` each message. Returns their size, unpacked.
    pub fn read(&self, buffer: &mut Vec<u8>, mut visit: impl FnMut(&Message<'_>)) -> io::Result<usize> {
        if self.count == 0 {
            return Ok(0);
        }
        let unpacked = unpack(self.attributes & COMPRESSION, self.messages, buffer)?;
        let mut wire = Wire(unpacked);
        for _ in 0..self.count {
            visit(&self.split_off_message(&mut wire).ok_or_else(malformed)?);
        }
        if wire.0.is_empty() { Ok(unpacked.len()) } else { Err(malformed()) }
    }

    #[inline]
    fn split_off_message<'m>(&self, messages: &mut Wire<'m>) -> Option<Message<'m>> {
        let mut wire = Wire(messages.varbytes()??);
        let (_attributes, _time) = (wire.i8()?, wire.varint()?);
        let offset = self.first_offset.checked_add(wire.varint()?)?;
        Some(Message { offset, key: wire.varbytes()?, value: wire.varbytes()?, headers: wire })
    }
}

impl Transactions {
    pub fn new(mut aborted: Vec<Aborted>) -> Self {
        aborted.sort_by_key(|transaction| std::cmp::Reverse(transaction.first_offset));
        Self { ahead: aborted, doomed: HashSet::new() }
    }

    /// Whether the batch has messages for a committed reader. It must be asked of each, in their order.
    pub fn admit(&mut self, batch: &Batch<'_>) -> io::Result<bool> {
        while let Some(begun) = self.ahead.pop_if(|transaction| transaction.first_offset < batch.end_offset) {
            self.doomed.insert(begun.producer);
        }
        if batch.attributes & IS_MARKER == 0 {
            return Ok(batch.attributes & IS_TRANSACTIONAL == 0 || !self.doomed.contains(&batch.producer));
        }
        batch.read(&mut Vec::new(), |marker| {
            if marker.key.and_then(|key| key.get(2..4)) == Some(ABORT) {
                self.doomed.remove(&batch.producer);
            }
        })?;
        Ok(false)
    }
}

fn malformed() -> io::Error {
    io::Error::other("they are malformed")
}
