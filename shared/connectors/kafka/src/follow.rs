//! Following a table's topic outside any group, with nothing stored.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::consumer::Consumer;
use tidemark_formats::{Decoded, Decoder, Fetched};
use tidemark_schema::{Table, TopicId};

use crate::clients::{Detachable, Quiet};
use crate::read::Stretch;
use crate::{Cluster, KafkaError};

const DOING: &str = "following a topic";
const WAIT: Duration = Duration::from_millis(200);
const MAX_MESSAGES: usize = 8192;
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// Reads the committed messages from the first, and then as they come.
pub struct Follower<'a> {
    cluster: &'a Cluster,
    table: &'a Arc<Table>,
    consumer: Detachable<Quiet>,
    decoder: Decoder,
    topic_id: TopicId,
    /// Where the partitions that have not been read so far yet ended at the start.
    backlog: BTreeMap<i32, i64>,
    checked: Instant,
}

impl<'a> Follower<'a> {
    pub fn open(cluster: &'a Cluster, table: &'a Arc<Table>) -> Result<Self, KafkaError> {
        cluster.check_current(table)?;
        let (topic_id, extents) = (cluster.identify(&table.topic)?.id, cluster.extents(&table.topic.name)?);
        let (mut stretches, mut backlog) = (BTreeMap::new(), BTreeMap::new());
        for (partition, (extent, first)) in (0..).zip(extents.iter().zip(cluster.first_offsets(table)?)) {
            let first = first.max(extent.start);
            stretches.insert(partition, Stretch { first, end: None });
            backlog.extend((first < extent.end).then_some((partition, extent.end)));
        }
        let consumer = cluster.assign(&cluster.name(&table.topic.name), &stretches).map_err(cluster.failed(DOING))?;
        let decoder = cluster.decoder(table)?;
        Ok(Self { cluster, table, consumer, decoder, topic_id, backlog, checked: Instant::now() })
    }

    /// Whether all that the topic had at the start has been returned.
    pub fn has_caught_up(&self) -> bool {
        self.backlog.is_empty()
    }

    /// Waits a moment for the first message, and for no other. Fails once the table or its topic has been replaced.
    pub fn poll(&mut self) -> Result<Vec<Decoded>, KafkaError> {
        let mut fetched = BTreeMap::<_, Fetched>::new();
        for count in 0..MAX_MESSAGES {
            match self.consumer.poll(if count == 0 { WAIT } else { Duration::ZERO }) {
                Some(Ok(it)) => fetched.entry(it.partition()).or_default().push(it.offset(), it.key(), it.payload()),
                // The end of a partition, or a connection that the client mends by itself.
                Some(Err(_)) => {}
                None => break,
            }
        }
        if !self.has_caught_up() {
            // Offsets have gaps and end in markers, so only the position tells.
            let positions = self.consumer.position().map_err(self.cluster.failed(DOING))?;
            let topic = self.cluster.name(&self.table.topic.name);
            let position = |partition| positions.find_partition(&topic, partition)?.offset().to_raw();
            self.backlog.retain(|&partition, end| position(partition) < Some(*end));
        }
        if self.checked.elapsed() >= CHECK_EVERY && self.cluster.outage().is_none() {
            self.cluster.check_unchanged(&self.table.topic, self.topic_id)?;
            // Starting over would send every viewer all the rows again.
            self.cluster.check_current(self.table).or_else(|error| error.is_transient().then_some(()).ok_or(error))?;
            self.checked = Instant::now();
        }
        fetched.iter().map(|(&partition, fetched)| Ok(self.decoder.decode(partition, fetched)?)).collect()
    }
}
