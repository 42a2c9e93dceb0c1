//! What each table was first deployed as, kept in a compacted topic: for readers that need a writer's schema, and so
//! that a pipeline file that no longer fits the stored data is refused before anything is written.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_codec::{AvroSchema, Message};
use tidemark_pipeline::{Encoding, Kind, Pipeline, Table, Topic};

use crate::{Cluster, Extent, Journal, KafkaError, Member, Outgoing, Transactor, bad_messages};

pub(crate) const TOPIC: &str = "tidemark._schemas";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    format: u32,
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
            format: FORMAT,
            // Every pipeline has a topic for the one table of loads.
            table: if table.kind == Kind::Loads { table.topic.name.clone() } else { table.to_string() },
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
    /// Checks the pipelines against what is deployed, then creates and registers what is new. `internal` are
    /// the topics that services need for themselves.
    pub fn provision(&self, pipelines: &[Pipeline], internal: &[Topic], member: &Member) -> Result<(), KafkaError> {
        self.ensure_topics(&[Journal::topic(TOPIC.to_owned(), 1), bad_messages::journal_topic()])?;
        let tables: Vec<_> = pipelines.iter().flat_map(|pipeline| pipeline.tables().chain([&pipeline.loads])).collect();
        let mut known = self.registrations()?;
        let mut messages = Vec::new();
        for table in &tables {
            let registration = Registration::of(table)?;
            known.values().try_for_each(|other| registration.check_against(other))?;
            if !known.contains_key(&registration.table) {
                let value = serde_json::to_vec(&registration).map_err(|cause| self.unreadable(cause))?.into();
                messages.push(Message { key: Some(registration.table.clone().into()), value, partition: Some(0) });
                known.insert(registration.table.clone(), registration);
            }
        }
        self.ensure_topics(
            &tables.iter().map(|table| table.topic.clone()).chain(internal.to_vec()).collect::<Vec<_>>(),
        )?;
        if messages.is_empty() {
            return Ok(());
        }
        Transactor::fence(self, &format!("{TOPIC}-{}", member.id))?
            .commit([&Outgoing { topic: TOPIC.to_owned(), messages }])
    }

    /// By `pipeline.table`.
    pub fn registrations(&self) -> Result<BTreeMap<String, Registration>, KafkaError> {
        let mut known = BTreeMap::new();
        self.read(TOPIC, Extent::Stored, |record| {
            match record
                .value
                .map(serde_json::from_slice::<Registration>)
                .transpose()
                .map_err(|cause| self.unreadable(cause))?
            {
                Some(newer) if newer.format != FORMAT => {
                    return Err(self.unreadable(format!("format {}", newer.format)));
                }
                Some(registration) => known.insert(registration.table.clone(), registration),
                None => known.remove(&*String::from_utf8_lossy(record.key.unwrap_or_default())),
            };
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(known)
    }

    fn unreadable(&self, cause: impl ToString) -> KafkaError {
        KafkaError::Unreadable { topic: self.name(TOPIC), cause: cause.to_string() }
    }
}
