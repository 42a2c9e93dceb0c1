//! What each table was first deployed as, kept in a compacted topic: for readers that need a writer's schema, and so
//! that a pipeline file that no longer fits the stored data is refused before anything is written.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_codec::{AvroSchema, Message};
use tidemark_pipeline::{Encoding, Pipeline, Table, Topic, TopicId};

use crate::{Cluster, Extent, KafkaError, Outgoing, Transactor, bad_messages};

pub(crate) const TOPIC: &str = "tidemark._schemas";

/// A value in the topic. The tag is the format: a Tidemark that does not know one refuses to start.
#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
enum Record {
    #[serde(rename = "table/1")]
    Table(Registration),
    #[serde(rename = "topic/1")]
    Topic { topic: String, id: TopicId },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    /// `pipeline.table`.
    pub table: String,
    /// Without the deployment's prefix.
    pub topic: String,
    /// As [`Table::outline`] has it.
    outline: Vec<String>,
    pub avro: Option<AvroSchema>,
}

impl Registration {
    fn of(table: &Table) -> Result<Self, KafkaError> {
        Ok(Self {
            table: table.handle(),
            topic: table.topic.name.clone(),
            outline: table.outline(),
            avro: (table.encoding() == Encoding::Avro).then(|| AvroSchema::of(table)).transpose()?,
        })
    }

    fn check_against(&self, other: &Self) -> Result<(), KafkaError> {
        let changed = |difference| Err(KafkaError::Changed { table: self.table.clone(), difference });
        if other.table != self.table {
            if other.topic == self.topic {
                return changed(format!("the topic {} belongs to {}", self.topic, other.table));
            }
            if self.avro.as_ref().zip(other.avro.as_ref()).is_some_and(|(ours, theirs)| ours.id == theirs.id) {
                return Err(KafkaError::SchemaIdCollision { table: self.table.clone(), other: other.table.clone() });
            }
            return Ok(());
        }
        if other.topic != self.topic {
            return changed(format!("its topic was {}", other.topic));
        }
        Table::difference(&other.outline, &self.outline).map_or(Ok(()), changed)
    }
}

impl Cluster {
    /// Checks the pipelines against what is deployed, then creates and registers what is new.
    pub fn provision(&self, pipelines: &[Pipeline]) -> Result<(), KafkaError> {
        self.ensure_topics(&[Topic::journal(TOPIC.to_owned(), 1), bad_messages::journal_topic()])?;
        let tables: Vec<_> = pipelines.iter().flat_map(|pipeline| pipeline.tables().chain([&pipeline.loads])).collect();
        let (mut known, mut new) = (self.registrations()?, Vec::new());
        for table in &tables {
            let registration = Registration::of(table)?;
            known.values().try_for_each(|other| registration.check_against(other))?;
            if known.insert(registration.table.clone(), registration.clone()).is_none() {
                new.push(Record::Table(registration));
            }
        }
        let states = pipelines.iter().flat_map(|pipeline| &pipeline.windows).map(|window| window.state_topic());
        let topics = tables
            .iter()
            .map(|table| table.topic.clone())
            .chain(states)
            .chain(pipelines.iter().flat_map(Pipeline::source_journals).cloned())
            .chain(pipelines.iter().map(Pipeline::receipts_topic));
        self.ensure_topics(&topics.collect::<Vec<_>>())?;
        self.register(&new)
    }

    /// By `pipeline.table`.
    pub fn registrations(&self) -> Result<BTreeMap<String, Registration>, KafkaError> {
        let table = |(key, record)| if let Record::Table(table) = record { Some((key, table)) } else { None };
        Ok(self.records()?.into_iter().filter_map(table).collect())
    }

    /// Fails unless a topic is the one that was there the first time this was asked. A lost topic of state would
    /// otherwise look like a new one.
    pub fn check_pinned(&self, topic: &Topic) -> Result<TopicId, KafkaError> {
        self.pins()?.check(topic)
    }

    /// For checking several topics with one read.
    pub fn pins(&self) -> Result<Pins<'_>, KafkaError> {
        Ok(Pins { cluster: self, records: self.records()? })
    }

    /// Accepts a topic as it is now.
    pub fn pin(&self, topic: &Topic) -> Result<TopicId, KafkaError> {
        let id = self.identify(topic)?;
        self.register(&[Record::Topic { topic: topic.name.clone(), id }]).map(|()| id)
    }

    /// For a topic in use: the client would carry on in one that was recreated or got more partitions, and say
    /// nothing. It passes while Kafka does not answer.
    pub fn check_unchanged(&self, topic: &Topic, known: TopicId) -> Result<(), KafkaError> {
        match self.outage().is_none().then(|| self.identify(topic)) {
            Some(Ok(id)) if id != known => Err(KafkaError::Recreated { topic: self.name(&topic.name) }),
            Some(Err(error)) if !error.is_transient() => Err(error),
            _ => Ok(()),
        }
    }

    fn records(&self) -> Result<BTreeMap<String, Record>, KafkaError> {
        let mut records = BTreeMap::new();
        self.read(TOPIC, Extent::Stored, |message| {
            let key = String::from_utf8_lossy(message.key.unwrap_or_default()).into_owned();
            match message.value {
                Some(value) => {
                    records.insert(key, serde_json::from_slice(value).map_err(|cause| self.unreadable(&cause))?)
                }
                None => records.remove(&key),
            };
            Ok::<_, KafkaError>(ControlFlow::Continue(()))
        })?;
        Ok(records)
    }

    fn register(&self, records: &[Record]) -> Result<(), KafkaError> {
        let message = |record: &Record| {
            let key = match record {
                Record::Table(registration) => registration.table.clone(),
                Record::Topic { topic, .. } => pin_key(topic),
            };
            let value = serde_json::to_vec(record).map_err(|cause| self.unreadable(&cause))?;
            Ok(Message { key: Some(key.into()), value: Some(value.into()), partition: Some(0) })
        };
        let messages = records.iter().map(message).collect::<Result<Vec<_>, KafkaError>>()?;
        if messages.is_empty() {
            return Ok(());
        }
        // An id of its own: services that start together write the same records, and need not fence each other.
        let mut transactor = Transactor::fence(self, &format!("{TOPIC}-{}", uuid::Uuid::new_v4()))?;
        transactor.commit([&Outgoing::new(TOPIC, messages)])
    }

    fn unreadable(&self, cause: &serde_json::Error) -> KafkaError {
        KafkaError::Unreadable { topic: self.name(TOPIC), cause: cause.to_string() }
    }
}

pub struct Pins<'a> {
    cluster: &'a Cluster,
    records: BTreeMap<String, Record>,
}

impl Pins<'_> {
    /// See [`Cluster::check_pinned`].
    pub fn check(&self, topic: &Topic) -> Result<TopicId, KafkaError> {
        match self.records.get(&pin_key(&topic.name)) {
            Some(&Record::Topic { id, .. }) if id == self.cluster.identify(topic)? => Ok(id),
            Some(_) => Err(KafkaError::Recreated { topic: self.cluster.name(&topic.name) }),
            None => self.cluster.pin(topic),
        }
    }
}

fn pin_key(topic: &str) -> String {
    format!("topic:{topic}")
}
