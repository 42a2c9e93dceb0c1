//! The registry: a compacted topic that says what each table is deployed as, and which id each topic has. Readers find
//! a writer's Avro schema in it, and a process whose pipeline file does not fit the stored data finds that out before
//! it writes anything. It is Tidemark's own, and is not the external [schema registry](crate::schema_registry).

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemark_formats::{AvroSchema, Decoder, Encoder, Message};
use tidemark_schema::{Drops, Encoding, Position, StoredSchema, Table, TopicId, TopicIdentity};
use tidemark_types::Column;

use crate::{Cluster, KafkaError, Outgoing, ReadScope, TransactionalProducer};

pub(crate) const TOPIC: &str = "tidemark._schemas";

/// A value in the topic. The tag is the format: a Tidemark that does not know one refuses to start.
#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
pub(crate) enum RegistryRecord {
    #[serde(rename = "table/1")]
    Table(Box<Registration>),
    #[serde(rename = "topic/1")]
    Topic(PinnedTopic),
    /// A copy of the lake's drops, for readers of a stream's topic that must not wait for the lake.
    #[serde(rename = "drops/1")]
    Drops { table: String, drops: Drops },
}

/// The id that a topic is known to have.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PinnedTopic {
    pub topic: String,
    pub id: TopicId,
    /// See [`TopicIdentity::is_successor`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_successor: bool,
    /// Pairs of a partition and the offset of its last [replacement](crate::replacements).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced_at: Vec<(i32, i64)>,
}

impl PinnedTopic {
    pub fn new(topic: &str, id: TopicId) -> Self {
        Self { topic: topic.to_owned(), id, is_successor: false, replaced_at: Vec::new() }
    }
}

/// The topic's records by key, as of an offset.
#[derive(Default)]
pub(crate) struct RegistrySnapshot {
    /// The topic's end offset when it was read.
    end: i64,
    by_key: BTreeMap<String, RegistryRecord>,
}

/// What one table is deployed as.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    /// `pipeline.table`.
    pub table: String,
    /// Without the deployment's prefix.
    pub topic: String,
    pub(crate) encoding: Encoding,
    /// The table's columns, key and definition.
    #[serde(rename = "outline")]
    pub(crate) stored_schema: StoredSchema,
    /// Every Avro schema that the topic has been written with, oldest first.
    pub schemas: Vec<AvroSchema>,
    /// Whether the id of the newest schema was given by a schema registry.
    pub(crate) is_registered_outside: bool,
    /// For a window that has been changed: where its present definition begins in each partition.
    #[serde(rename = "since")]
    pub(crate) definition_starts: Vec<Position>,
    /// For a window that waits to be computed anew: why.
    pub pending: Option<Pending>,
    /// For a window: whether a rebuild has begun, and not ended.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_paused: bool,
}

/// Why a window waits to be computed anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pending {
    /// A column that it reads has been widened. A processor recomputes it.
    Widened,
    /// `tidemark rebuild` has begun to replace it with another, and has not ended.
    Changed,
}

impl Registration {
    /// The first offset of a partition that was written under the table's present definition.
    pub(crate) fn first_offset(&self, partition: i32, topic: TopicIdentity) -> i64 {
        let start = self.definition_starts.get(partition as usize);
        start.filter(|start| start.is_in(topic)).map_or(0, |start| start.offset)
    }
}

impl Cluster {
    /// Every table's registration, by `pipeline.table`.
    pub fn registrations(&self) -> Result<BTreeMap<String, Registration>, KafkaError> {
        let table = |(key, record): (&String, &RegistryRecord)| match record {
            RegistryRecord::Table(table) => Some((key.clone(), Registration::clone(table))),
            RegistryRecord::Topic(_) | RegistryRecord::Drops { .. } => None,
        };
        Ok(self.snapshot()?.by_key.iter().filter_map(table).collect())
    }

    pub fn registration(&self, table: &Table) -> Result<Option<Registration>, KafkaError> {
        Ok(match self.snapshot()?.by_key.get(&table.handle()) {
            Some(RegistryRecord::Table(registration)) => Some(Registration::clone(registration)),
            _ => None,
        })
    }

    pub fn drops(&self, stream: &Table) -> Result<Drops, KafkaError> {
        Ok(match self.snapshot()?.by_key.get(&drops_key(&stream.handle())) {
            Some(RegistryRecord::Drops { drops, .. }) => drops.clone(),
            _ => Drops::default(),
        })
    }

    pub fn set_drops(&self, stream: &Table, drops: &Drops) -> Result<(), KafkaError> {
        if self.drops(stream)? == *drops {
            return Ok(());
        }
        self.register([RegistryRecord::Drops { table: stream.handle(), drops: drops.clone() }])
    }

    /// Fails if the table is deployed with another definition by now. A change is registered before any message is
    /// written under it, so all messages that were read before this check passes fit `table`.
    pub fn check_current(&self, table: &Table) -> Result<(), KafkaError> {
        match self.registration(table)? {
            Some(deployed)
                if deployed.stored_schema != table.stored_schema() || deployed.encoding != table.encoding =>
            {
                Err(KafkaError::Outdated { table: table.handle() })
            }
            Some(deployed) if deployed.pending == Some(Pending::Changed) => {
                Err(KafkaError::Replacing { table: table.handle() })
            }
            _ => Ok(()),
        }
    }

    /// Like [`Self::check_current`], but fails only if a column that the caller `reads` has another type.
    pub fn check_types(&self, table: &Table, reads: impl Fn(&str) -> bool) -> Result<(), KafkaError> {
        let registration = self.registration(table)?;
        let deployed_columns = registration.map(|deployed| deployed.stored_schema.columns).unwrap_or_default();
        let is_retyped = |column: &Column| {
            deployed_columns.iter().any(|deployed| deployed.name == column.name && deployed.ty != column.ty)
        };
        let is_outdated = table.columns.iter().any(|column| reads(&column.name) && is_retyped(column));
        if is_outdated { Err(KafkaError::Outdated { table: table.handle() }) } else { Ok(()) }
    }

    pub fn encoder(&self, table: &Arc<Table>) -> Result<Encoder, KafkaError> {
        Ok(Encoder::new(table, &self.schemas(table)?)?)
    }

    pub(crate) fn decoder(&self, table: &Arc<Table>) -> Result<Decoder, KafkaError> {
        Ok(Decoder::new(table, &self.schemas(table)?))
    }

    /// A decoder for a table that is still current. The check comes second: the other way round, a change between the
    /// two steps would give the decoder a schema that is newer than `table`.
    pub(crate) fn current_decoder(&self, table: &Arc<Table>) -> Result<Decoder, KafkaError> {
        let decoder = self.decoder(table)?;
        self.check_current(table)?;
        Ok(decoder)
    }

    fn schemas(&self, table: &Table) -> Result<Vec<AvroSchema>, KafkaError> {
        if table.encoding != Encoding::Avro {
            return Ok(Vec::new());
        }
        Ok(self.registration(table)?.map(|registration| registration.schemas).unwrap_or_default())
    }

    pub(crate) fn pinned_topic(&self, topic: &str) -> Result<Option<PinnedTopic>, KafkaError> {
        Ok(match self.snapshot()?.by_key.get(&pin_key(topic)) {
            Some(RegistryRecord::Topic(pin)) => Some(pin.clone()),
            _ => None,
        })
    }

    /// The registry's present contents. This costs one request to a broker, unless the topic has grown.
    fn snapshot(&self) -> Result<Arc<RegistrySnapshot>, KafkaError> {
        let (_, end) = self.offsets(&self.name(TOPIC), 0)?;
        let mut cached = self.registry_cache.lock();
        if cached.end != end {
            let mut by_key = BTreeMap::new();
            self.read(TOPIC, ReadScope::Stored, |message| {
                let key = String::from_utf8_lossy(message.key.unwrap_or_default()).into_owned();
                match message.value {
                    Some(value) => {
                        let record = serde_json::from_slice(value).map_err(|cause| self.unreadable(&cause))?;
                        by_key.insert(key, record)
                    }
                    None => by_key.remove(&key),
                };
                Ok::<_, KafkaError>(ControlFlow::Continue(()))
            })?;
            *cached = Arc::new(RegistrySnapshot { end, by_key });
        }
        Ok(Arc::clone(&cached))
    }

    /// Writes the records to the registry in one transaction.
    pub(crate) fn register(&self, records: impl IntoIterator<Item = RegistryRecord>) -> Result<(), KafkaError> {
        let message = |record: RegistryRecord| {
            let key = match &record {
                RegistryRecord::Table(registration) => registration.table.clone(),
                RegistryRecord::Topic(pin) => pin_key(&pin.topic),
                RegistryRecord::Drops { table, .. } => drops_key(table),
            };
            let value = serde_json::to_vec(&record).map_err(|cause| self.unreadable(&cause))?;
            Ok(Message { key: Some(key.into()), value: Some(value.into()), partition: Some(0) })
        };
        let messages = records.into_iter().map(message).collect::<Result<Vec<_>, KafkaError>>()?;
        if messages.is_empty() {
            return Ok(());
        }
        // A transactional id of its own. Services that start together write the same records, and need not fence each
        // other.
        let mut producer = TransactionalProducer::fence(self, &format!("{TOPIC}-{}", uuid::Uuid::new_v4()))?;
        producer.commit([&Outgoing::new(TOPIC, messages)])
    }

    fn unreadable(&self, cause: &serde_json::Error) -> KafkaError {
        KafkaError::Unreadable { topic: self.name(TOPIC), cause: cause.to_string() }
    }
}

fn drops_key(table: &str) -> String {
    format!("drops:{table}")
}

fn pin_key(topic: &str) -> String {
    format!("topic:{topic}")
}
