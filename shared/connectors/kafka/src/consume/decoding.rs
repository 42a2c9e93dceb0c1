//! Decodes a table's messages on the fetch threads, so that the consumer loop gets rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_formats::{Decoded, Decoder, FetchedMessages};
use tidemark_kafka_fetch::{Address, Message, Source};
use tidemark_schema::{Table, TableKind, TopicId};
use tidemark_types::Timestamp;

use crate::transaction::ARRIVED_HEADER;
use crate::{Cluster, KafkaError};

#[derive(Clone)]
pub(super) struct DecodingSource {
    cluster: Cluster,
    table: Arc<Table>,
    topic_id: TopicId,
    decoder: Decoder,
    fetched: FetchedMessages,
    arrived: Option<Timestamp>,
}

pub(super) struct DecodedMessages {
    pub decoded: Decoded,
    /// When the oldest row behind them reached ingest, if their headers say.
    pub arrived: Option<Timestamp>,
}

impl DecodingSource {
    pub fn new(cluster: &Cluster, table: &Arc<Table>, topic_id: TopicId) -> Result<Self, KafkaError> {
        let (decoder, fetched) = (cluster.current_decoder(table)?, FetchedMessages::default());
        Ok(Self { cluster: cluster.clone(), table: Arc::clone(table), topic_id, decoder, fetched, arrived: None })
    }

    fn decode(&mut self, partition: i32) -> Result<Decoded, KafkaError> {
        let decoded = self.decoder.decode(partition, &self.fetched)?;
        if decoded.bad.is_empty() {
            return Ok(decoded);
        }
        // What looks bad may be of a schema that is newer than the decoder.
        self.decoder = self.cluster.current_decoder(&self.table)?;
        Ok(self.decoder.decode(partition, &self.fetched)?)
    }
}

impl Source for DecodingSource {
    type Taken = Result<DecodedMessages, KafkaError>;

    /// A fetch goes by the topic's name, so a recreated topic is given no leaders. The consumer loop finds out why.
    fn leaders(&self) -> Option<BTreeMap<i32, Address>> {
        let Self { cluster, table, topic_id, .. } = self;
        let leaders = cluster.leaders(&cluster.name(&table.topic.name)).ok()?;
        Some(if cluster.check_unchanged(&table.topic, *topic_id).is_ok() { leaders } else { BTreeMap::new() })
    }

    #[inline]
    fn add(&mut self, message: &Message<'_>) {
        self.fetched.push(message.offset, message.key, message.value);
        if matches!(self.table.kind, TableKind::Window | TableKind::Shuffle) && self.arrived.is_none() {
            let micros = message.header(ARRIVED_HEADER).and_then(|micros| str::from_utf8(micros).ok()?.parse().ok());
            self.arrived = micros.map(Timestamp::from_micros);
        }
    }

    fn take(&mut self, partition: i32) -> Option<Self::Taken> {
        let decoded = (!self.fetched.is_empty()).then(|| self.decode(partition))?;
        self.fetched.clear();
        Some(decoded.map(|decoded| DecodedMessages { decoded, arrived: self.arrived.take() }))
    }
}
