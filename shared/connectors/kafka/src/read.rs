//! Reading committed records outside any group.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};
use tidemark_formats::{Decoded, Fetched, REPLACE};
use tidemark_schema::Table;

use crate::clients::{self, Detachable, Quiet};
use crate::cluster::PATIENCE;
use crate::{Cluster, KafkaError};

const DOING: &str = "reading a topic";
const BYTES_PER_BATCH: usize = 4 << 20;

pub struct Record<'a> {
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Option<i64>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
}

/// Which records of a topic to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// Those that are there now.
    Stored,
    /// Those that arrive from now on.
    New,
    Both,
}

/// Offsets of one partition: from `first`, and before `end` if there is one.
pub(crate) struct Stretch {
    pub first: i64,
    pub end: Option<i64>,
}

impl Cluster {
    /// Visits the records of all of a topic's partitions, until `visit` breaks.
    pub fn read<E: From<KafkaError>>(
        &self,
        topic: &str,
        extent: Extent,
        visit: impl FnMut(Record<'_>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let topic = self.name(topic);
        let mut stretches = BTreeMap::new();
        for partition in 0..self.partition_count(&topic)? {
            let (first, end) = self.offsets(&topic, partition)?;
            let first = if extent == Extent::New { end } else { first };
            stretches.insert(partition, Stretch { first, end: (extent == Extent::Stored).then_some(end) });
        }
        self.read_stretches(&topic, stretches, visit)
    }

    /// Decodes the messages of a table's topic within the given offsets, one range for each partition.
    pub fn read_rows<E: From<KafkaError>>(
        &self,
        table: &Arc<Table>,
        extents: &[Range<i64>],
        mut visit: impl FnMut(Decoded) -> Result<(), E>,
    ) -> Result<(), E> {
        let (decoder, first) = (self.decoder(table)?, self.first_offsets(table)?);
        let mut hand_over = |fetched: BTreeMap<i32, Fetched>| {
            fetched.iter().try_for_each(|(&partition, fetched)| {
                visit(decoder.decode(partition, fetched).map_err(KafkaError::from)?)
            })
        };
        let stretch =
            |(extent, first): (&Range<i64>, i64)| Stretch { first: extent.start.max(first), end: Some(extent.end) };
        let mut stretches = BTreeMap::from_iter((0..).zip(extents.iter().zip(first).map(stretch)));
        let (mut fetched, mut bytes) = (BTreeMap::<_, Fetched>::new(), 0);
        for (partition, offset) in self.replacements(table)? {
            let covers = |stretch: &&mut Stretch| stretch.first <= offset && Some(offset) < stretch.end;
            if let Some(stretch) = stretches.get_mut(&partition).filter(covers) {
                fetched.entry(partition).or_default().push(offset, Some(REPLACE), None);
                stretch.first = offset + 1;
            }
        }
        self.read_stretches(&self.name(&table.topic.name), stretches, |record| {
            fetched.entry(record.partition).or_default().push(record.offset, record.key, record.value);
            bytes += record.value.or(record.key).map_or(1, <[u8]>::len);
            if bytes >= BYTES_PER_BATCH {
                bytes = 0;
                hand_over(std::mem::take(&mut fetched))?;
            }
            Ok::<_, E>(ControlFlow::Continue(()))
        })?;
        hand_over(fetched)
    }

    /// For each partition, where the messages of the table as it is now begin. Before that are those of a changed window.
    pub(crate) fn first_offsets(&self, table: &Table) -> Result<Vec<i64>, KafkaError> {
        let partitions = 0..table.topic.partitions;
        let Some(registration) = self.registration(table)?.filter(|registration| !registration.since.is_empty()) else {
            return Ok(vec![0; partitions.len()]);
        };
        let id = self.identify(&table.topic)?;
        Ok(partitions.map(|partition| registration.first_offset(partition, id)).collect())
    }

    pub(crate) fn read_stretches<E: From<KafkaError>>(
        &self,
        topic: &str,
        mut unread: BTreeMap<i32, Stretch>,
        mut visit: impl FnMut(Record<'_>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        unread.retain(|_, stretch| stretch.end.is_none_or(|end| stretch.first < end));
        if unread.is_empty() {
            return Ok(());
        }
        let consumer = self.assign(topic, &unread).map_err(self.failed(DOING))?;
        let mut progressed = Instant::now();
        while !unread.is_empty() {
            match consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let (partition, offset, timestamp) =
                        (message.partition(), message.offset(), message.timestamp().to_millis());
                    let record = Record { partition, offset, timestamp, key: message.key(), value: message.payload() };
                    match unread.get(&partition) {
                        Some(stretch) if stretch.end.is_some_and(|end| offset >= end) => {
                            unread.remove(&partition);
                        }
                        Some(_) if visit(record)?.is_break() => break,
                        _ => {}
                    }
                    progressed = Instant::now();
                }
                // Offsets have gaps and end in markers, so only the position tells whether all has been read.
                None | Some(Err(ClientError::PartitionEOF(_))) => {
                    let positions = consumer.position().map_err(self.failed(DOING))?;
                    let position = |partition| positions.find_partition(topic, partition)?.offset().to_raw();
                    unread.retain(|&partition, stretch| stretch.end.is_none() || position(partition) < stretch.end);
                }
                Some(Err(error)) if error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed) => {
                    return Err(self.client_error(DOING, topic, &error).into());
                }
                // The client reconnects by itself.
                Some(Err(_)) => {}
            }
            // Long enough for the broker to abort a transaction that a dead producer left open.
            if progressed.elapsed() > 6 * PATIENCE && unread.values().any(|stretch| stretch.end.is_some()) {
                return Err(self.failed(DOING)(format!("{topic} stalled before its end")).into());
            }
        }
        Ok(())
    }

    pub(crate) fn assign(
        &self,
        topic: &str,
        stretches: &BTreeMap<i32, Stretch>,
    ) -> Result<Detachable<Quiet>, ClientError> {
        let mut assignment = TopicPartitionList::new();
        for (&partition, stretch) in stretches {
            assignment.add_partition_offset(topic, partition, Offset::Offset(stretch.first))?;
        }
        let consumer: BaseConsumer<_> =
            clients::reader(&self.brokers, &self.reader_group).create_with_context(Quiet)?;
        // With the leaders already known, fetching starts without a pause.
        consumer.fetch_metadata(Some(topic), PATIENCE)?;
        consumer.assign(&assignment)?;
        Ok(consumer.into())
    }
}
