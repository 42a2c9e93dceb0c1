//! Reads a table's topic as it grows, for live viewers. It joins no consumer group and stores no position.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::consumer::Consumer;
use tidemark_formats::{Decoded, Decoder, FetchedMessages};
use tidemark_schema::{Table, TopicId};

use crate::clients::{DetachOnDrop, QuietContext};
use crate::read::OffsetRange;
use crate::{Cluster, KafkaError};

const DOING: &str = "following a topic";
const POLL_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_MESSAGES: usize = 8192;
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// Reads the committed messages that the topic has, from its start, and then new ones as they come.
pub struct Follower<'a> {
    cluster: &'a Cluster,
    table: &'a Arc<Table>,
    consumer: DetachOnDrop<QuietContext>,
    decoder: Decoder,
    /// The topic's id when the follower was opened, to notice that the topic has been recreated.
    topic_id: TopicId,
    /// For each partition that has not caught up yet, the offset at which it ended when the follower was opened.
    backlog: BTreeMap<i32, i64>,
    /// When the table and its topic were last found to be unchanged.
    last_checked: Instant,
}

impl<'a> Follower<'a> {
    pub fn open(cluster: &'a Cluster, table: &'a Arc<Table>) -> Result<Self, KafkaError> {
        cluster.check_current(table)?;
        let topic_id = cluster.identify(&table.topic)?.id;
        let extents = cluster.extents(&table.topic.name)?;
        let first_offsets = cluster.first_offsets(table)?;
        let mut ranges = BTreeMap::new();
        let mut backlog = BTreeMap::new();
        for (partition, (extent, first)) in (0..).zip(extents.iter().zip(first_offsets)) {
            let first = first.max(extent.start);
            ranges.insert(partition, OffsetRange { first, end: None });
            if first < extent.end {
                backlog.insert(partition, extent.end);
            }
        }
        let topic = cluster.name(&table.topic.name);
        let consumer = cluster.assign(&topic, &ranges).map_err(cluster.failed(DOING))?;
        let decoder = cluster.decoder(table)?;
        Ok(Self { cluster, table, consumer, decoder, topic_id, backlog, last_checked: Instant::now() })
    }

    /// Whether all that the topic had at the start has been returned.
    pub fn has_caught_up(&self) -> bool {
        self.backlog.is_empty()
    }

    /// Returns the messages that are ready, after waiting a moment if there are none. Fails once the table has been
    /// deployed with another definition, or its topic has been recreated.
    pub fn poll(&mut self) -> Result<Vec<Decoded>, KafkaError> {
        let mut fetched = BTreeMap::<_, FetchedMessages>::new();
        for count in 0..MAX_MESSAGES {
            let timeout = if count == 0 { POLL_TIMEOUT } else { Duration::ZERO };
            match self.consumer.poll(timeout) {
                Some(Ok(message)) => {
                    let messages = fetched.entry(message.partition()).or_default();
                    messages.push(message.offset(), message.key(), message.payload());
                }
                // The end of a partition, or a connection that the client restores by itself.
                Some(Err(_)) => {}
                None => break,
            }
        }
        if !self.has_caught_up() {
            // Offsets have gaps and end in transaction markers, so only the consumer's position shows that the end is
            // reached.
            let positions = self.consumer.position().map_err(self.cluster.failed(DOING))?;
            let topic = self.cluster.name(&self.table.topic.name);
            let position = |partition| positions.find_partition(&topic, partition)?.offset().to_raw();
            self.backlog.retain(|&partition, end| position(partition) < Some(*end));
        }
        if self.last_checked.elapsed() >= CHECK_EVERY && self.cluster.outage().is_none() {
            self.cluster.check_unchanged(&self.table.topic, self.topic_id)?;
            // A transient error is ignored, because starting over would send every viewer all the rows again.
            if let Err(error) = self.cluster.check_current(self.table)
                && !error.is_transient()
            {
                return Err(error);
            }
            self.last_checked = Instant::now();
        }
        fetched.iter().map(|(&partition, fetched)| Ok(self.decoder.decode(partition, fetched)?)).collect()
    }
}
