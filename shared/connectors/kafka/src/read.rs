//! Reads a topic's committed records, without joining a consumer group.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};
use tidemark_formats::{Decoded, FetchedMessages, REPLACE};
use tidemark_schema::Table;

use crate::clients::{self, DetachOnDrop, QuietContext};
use crate::cluster::REQUEST_TIMEOUT;
use crate::{Cluster, KafkaError};

const DOING: &str = "reading a topic";
const BYTES_PER_BATCH: usize = 4 << 20;
/// Long enough for the broker to abort a transaction that a dead producer left open.
const STALL_TIMEOUT: Duration = REQUEST_TIMEOUT.saturating_mul(6);

pub struct Record<'a> {
    pub partition: i32,
    pub offset: i64,
    /// In milliseconds since 1970.
    pub timestamp: Option<i64>,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
}

/// Which records of a topic to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadScope {
    /// Those that are there now. Reading waits for the transactions that are open now to end.
    Stored,
    /// Those that arrive from now on.
    New,
    Both,
}

/// Offsets of one partition: from `first`, and before `end` if there is one.
pub(crate) struct OffsetRange {
    pub first: i64,
    pub end: Option<i64>,
}

impl Cluster {
    /// Visits the records of all of a topic's partitions, until `visit` breaks.
    pub fn read<E: From<KafkaError>>(
        &self,
        topic: &str,
        scope: ReadScope,
        visit: impl FnMut(Record<'_>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let topic = self.name(topic);
        let mut ranges = BTreeMap::new();
        for partition in 0..self.partition_count(&topic)? {
            let (first, end) = self.offsets(&topic, partition)?;
            let range = match scope {
                ReadScope::Stored => OffsetRange { first, end: Some(end) },
                ReadScope::New => OffsetRange { first: end, end: None },
                ReadScope::Both => OffsetRange { first, end: None },
            };
            ranges.insert(partition, range);
        }
        self.read_ranges(&topic, ranges, visit)
    }

    /// Decodes the messages of a table's topic within the given offsets, one range for each partition.
    pub fn read_rows<E: From<KafkaError>>(
        &self,
        table: &Arc<Table>,
        extents: &[Range<i64>],
        mut visit: impl FnMut(Decoded) -> Result<(), E>,
    ) -> Result<(), E> {
        let decoder = self.decoder(table)?;
        let first_offsets = self.first_offsets(table)?;
        let mut decode_and_visit = |fetched: BTreeMap<i32, FetchedMessages>| {
            fetched.iter().try_for_each(|(&partition, fetched)| {
                visit(decoder.decode(partition, fetched).map_err(KafkaError::from)?)
            })
        };
        let mut ranges = BTreeMap::new();
        for (partition, (extent, first)) in (0..).zip(extents.iter().zip(first_offsets)) {
            ranges.insert(partition, OffsetRange { first: extent.start.max(first), end: Some(extent.end) });
        }
        let mut fetched = BTreeMap::<_, FetchedMessages>::new();
        let mut bytes = 0;
        // A load under `load: replace` writes a tombstone that voids the rows before it. Compaction may have removed
        // it, so where the registry has the offset of one, the decoder is given a stand-in, and reading starts after
        // it.
        for (partition, offset) in self.replacements(table)? {
            let covers = |range: &&mut OffsetRange| range.first <= offset && Some(offset) < range.end;
            if let Some(range) = ranges.get_mut(&partition).filter(covers) {
                fetched.entry(partition).or_default().push(offset, Some(REPLACE), None);
                range.first = offset + 1;
            }
        }
        self.read_ranges(&self.name(&table.topic.name), ranges, |record| {
            fetched.entry(record.partition).or_default().push(record.offset, record.key, record.value);
            bytes += record.value.or(record.key).map_or(1, <[u8]>::len);
            if bytes >= BYTES_PER_BATCH {
                bytes = 0;
                decode_and_visit(std::mem::take(&mut fetched))?;
            }
            Ok::<_, E>(ControlFlow::Continue(()))
        })?;
        decode_and_visit(fetched)
    }

    /// For each partition, the offset at which the messages of the table's present definition begin. Earlier messages
    /// are from before a window was changed.
    pub(crate) fn first_offsets(&self, table: &Table) -> Result<Vec<i64>, KafkaError> {
        let partitions = 0..table.topic.partitions;
        let registration = self.registration(table)?;
        let Some(registration) = registration.filter(|registration| !registration.definition_starts.is_empty()) else {
            return Ok(vec![0; partitions.len()]);
        };
        let id = self.identify(&table.topic)?;
        Ok(partitions.map(|partition| registration.first_offset(partition, id)).collect())
    }

    /// Visits the records in a range of each partition, until `visit` breaks. `topic` includes the prefix.
    pub(crate) fn read_ranges<E: From<KafkaError>>(
        &self,
        topic: &str,
        mut unread: BTreeMap<i32, OffsetRange>,
        mut visit: impl FnMut(Record<'_>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        unread.retain(|_, range| range.end.is_none_or(|end| range.first < end));
        if unread.is_empty() {
            return Ok(());
        }
        let consumer = self.assign(topic, &unread).map_err(self.failed(DOING))?;
        let mut last_progress = Instant::now();
        while !unread.is_empty() {
            match consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let partition = message.partition();
                    let offset = message.offset();
                    let timestamp = message.timestamp().to_millis();
                    let record = Record { partition, offset, timestamp, key: message.key(), value: message.payload() };
                    match unread.get(&partition) {
                        Some(range) if range.end.is_some_and(|end| offset >= end) => {
                            unread.remove(&partition);
                        }
                        Some(_) if visit(record)?.is_break() => break,
                        _ => {}
                    }
                    last_progress = Instant::now();
                }
                // Offsets have gaps and end in transaction markers, so only the position tells whether all has been
                // read.
                None | Some(Err(ClientError::PartitionEOF(_))) => {
                    let positions = consumer.position().map_err(self.failed(DOING))?;
                    let position = |partition| positions.find_partition(topic, partition)?.offset().to_raw();
                    unread.retain(|&partition, range| range.end.is_none() || position(partition) < range.end);
                }
                Some(Err(error)) if error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed) => {
                    return Err(self.client_error(DOING, topic, &error).into());
                }
                // The client reconnects by itself.
                Some(Err(_)) => {}
            }

            // A range without an end may rightly be silent for any time.
            if last_progress.elapsed() > STALL_TIMEOUT && unread.values().any(|range| range.end.is_some()) {
                return Err(self.failed(DOING)(format!("{topic} stalled before its end")).into());
            }
        }
        Ok(())
    }

    /// Creates a consumer that reads each partition from the start of its range.
    pub(crate) fn assign(
        &self,
        topic: &str,
        ranges: &BTreeMap<i32, OffsetRange>,
    ) -> Result<DetachOnDrop<QuietContext>, ClientError> {
        let mut assignment = TopicPartitionList::new();
        for (&partition, range) in ranges {
            assignment.add_partition_offset(topic, partition, Offset::Offset(range.first))?;
        }
        let consumer: BaseConsumer<_> =
            clients::reader(&self.brokers, &self.reader_group).create_with_context(QuietContext)?;
        // With the leaders already known, fetching starts without a pause.
        consumer.fetch_metadata(Some(topic), REQUEST_TIMEOUT)?;
        consumer.assign(&assignment)?;
        Ok(consumer.into())
    }
}
