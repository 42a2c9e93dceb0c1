//! Reads a *foreign* topic: one that somebody else writes, and that a `kafka` source takes its rows from.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};
use tidemark_schema::ForeignTopic;

use crate::clients::{self, DetachOnDrop, QuietContext};
use crate::{Brokers, Cluster, KafkaError, Login, Tls};

const DOING: &str = "reading a source's topic";
/// How long a poll collects messages. Each poll's messages become a load, with a row in the catalog, so polls should
/// not be too many.
const COLLECT_FOR: Duration = Duration::from_millis(500);
const MAX_MESSAGES: usize = 32_768;
const MAX_BYTES: usize = 8 << 20;

/// A reader of all partitions of a source's topic.
pub struct ForeignReader<'a> {
    cluster: &'a Cluster,
    topic: &'a str,
    consumer: DetachOnDrop<QuietContext>,
    /// Where reading began in each partition. [`Self::positions`] falls back on these, because the client knows no
    /// position in a partition until it has fetched from it.
    start_offsets: Vec<i64>,
}

/// One message of a source's topic.
pub struct ForeignMessage {
    pub partition: i32,
    pub offset: i64,
    pub value: Option<Vec<u8>>,
}

impl Cluster {
    /// The cluster that has a source's topic: another, or this one without our prefix.
    pub fn of_source(&self, source: &ForeignTopic) -> Result<Self, KafkaError> {
        let mut cluster = match source.brokers.clone() {
            None => self.without_prefix(),
            Some(addresses) => {
                let tls = source.tls.then(|| Tls { authority: source.authority.clone(), identity: None });
                let login = source.login.clone().map(|[mechanism, user, password]| Login { mechanism, user, password });
                Self::new(Brokers { addresses, tls, login, ..Brokers::default() }, "")?
            }
        };
        if let Some(group) = &source.group {
            cluster.reader_group = group.as_str().into();
        }
        Ok(cluster)
    }
}

impl<'a> ForeignReader<'a> {
    /// `start_offsets` has an offset for each partition.
    pub fn open(cluster: &'a Cluster, topic: &'a str, start_offsets: Vec<i64>) -> Result<Self, KafkaError> {
        let failed = cluster.failed(DOING);
        let mut assignment = TopicPartitionList::new();
        for (partition, start) in (0..).zip(&start_offsets) {
            assignment.add_partition_offset(topic, partition, Offset::Offset(*start)).map_err(&failed)?;
        }
        let consumer: BaseConsumer<_> = clients::foreign_reader(&cluster.brokers, &cluster.reader_group)
            .create_with_context(QuietContext)
            .map_err(&failed)?;
        consumer.assign(&assignment).map_err(&failed)?;
        Ok(Self { cluster, topic, consumer: consumer.into(), start_offsets })
    }

    /// The committed messages that come within a moment.
    pub fn poll(&self) -> Result<Vec<ForeignMessage>, KafkaError> {
        let mut fetched = Vec::new();
        let mut bytes = 0;
        let deadline = Instant::now() + COLLECT_FOR;
        while fetched.len() < MAX_MESSAGES && bytes < MAX_BYTES && Instant::now() < deadline {
            match self.consumer.poll(deadline.saturating_duration_since(Instant::now())) {
                Some(Ok(message)) => {
                    bytes += message.payload_len();
                    fetched.push(ForeignMessage {
                        partition: message.partition(),
                        offset: message.offset(),
                        value: message.payload().map(Vec::from),
                    });
                }
                // The client reconnects by itself.
                None
                | Some(Err(ClientError::MessageConsumption(
                    Code::BrokerTransportFailure | Code::AllBrokersDown | Code::Resolve,
                ))) => {}
                Some(Err(error)) => {
                    let name = format!("{}, as the group {}", self.topic, self.cluster.reader_group);
                    return Err(self.cluster.client_error(DOING, &name, &error));
                }
            }
        }
        Ok(fetched)
    }

    /// The next offset of each partition. Unlike a message's offset, it passes over the markers of transactions.
    pub fn positions(&self) -> Result<Vec<i64>, KafkaError> {
        let positions = self.consumer.position().map_err(self.cluster.failed(DOING))?;
        let position = |(partition, start): (i32, &i64)| {
            let offset = positions.find_partition(self.topic, partition).map(|entry| entry.offset());
            match offset {
                Some(Offset::Offset(next)) => next,
                _ => *start,
            }
        };
        Ok((0..).zip(&self.start_offsets).map(position).collect())
    }

    /// How many offsets are unread. `None` if the topic has gained partitions, and must be opened again.
    pub fn lag(&self) -> Result<Option<i64>, KafkaError> {
        let extents = self.cluster.extents(self.topic)?;
        let positions = self.positions()?;
        if extents.len() != positions.len() {
            return Ok(None);
        }
        let behind = |(extent, next): (&Range<i64>, &i64)| (extent.end - next).max(0);
        Ok(Some(extents.iter().zip(&positions).map(behind).sum()))
    }
}
