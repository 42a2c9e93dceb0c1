//! Messages that cannot be decoded or stored go to the stream's rejects, so that they stop nothing and are not lost.

use std::collections::BTreeMap;

use tidemark_codec::{BadMessage, Message, json};
use tidemark_pipeline::{RejectCode, Table, Topic, TopicId, columns};
use tidemark_store::Entry;
use tidemark_telemetry::metrics;
use tidemark_values::{RowsBuilder, Timestamp, Value, printable};
use tracing::warn;

use crate::{Cluster, Journal, KafkaError, Outgoing};

const JOURNAL: &str = "tidemark._rejected";
/// The reject must itself fit in a message; its offset leads to the rest.
const MAX_ORIGINAL_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 1000;

pub(crate) fn journal_topic() -> Topic {
    Topic::journal(JOURNAL.to_owned(), 1)
}

/// Rejects messages of one table's topic.
pub struct Rejecter<'a> {
    pub(crate) cluster: &'a Cluster,
    pub(crate) table: &'a Table,
    pub(crate) topic_id: TopicId,
}

impl Rejecter<'_> {
    /// Call it before committing past the messages, in the order of their offsets.
    ///
    /// Every consumer of the topic meets the same bad message, perhaps more than once. A journal remembers the last
    /// offset rejected in each partition, and commits with the rejects, so each is recorded once.
    pub fn reject(&self, code: RejectCode, messages: &[BadMessage]) -> Result<(), KafkaError> {
        if messages.is_empty() {
            return Ok(());
        }
        let topic = self.cluster.name(&self.table.topic.name);
        let mut journal = Journal::take(self.cluster, JOURNAL, 0, None)?;
        let (mut rows, mut marks) = (RowsBuilder::new(&columns::rejects()), BTreeMap::new());
        let rejected = journal.store().snapshot()?;
        for message in messages {
            let key = format!("{}/{topic}/{}/{}", code.as_str(), self.topic_id.0, message.partition).into_bytes();
            let mark = Some(message.offset.to_be_bytes().to_vec());
            if rejected.get(&key)? < mark {
                warn!(topic, partition = message.partition, offset = message.offset, "rejected: {}", message.reason);
                rows.push(row(code, &topic, message))?;
                marks.insert(key, mark);
            }
        }
        drop(rejected);
        if marks.is_empty() {
            return Ok(());
        }

        let values = json::encode(&rows.finish()?)?;
        let count = values.len() as u64;
        let messages =
            values.into_iter().map(|value| Message { key: None, value: Some(value), partition: None }).collect();
        let entries: Vec<_> = marks.into_iter().map(|(key, value)| Entry { key, value }).collect();
        journal.commit([&Outgoing::new(&self.table.rejects_topic, messages)], &entries)?;
        metrics::BAD_MESSAGES.with_label_values(&[&topic, code.as_str()]).inc_by(count);
        Ok(())
    }
}

/// In the order of [`columns::rejects`].
fn row<'a>(code: RejectCode, topic: &'a str, message: &BadMessage) -> impl Iterator<Item = Value<'a>> {
    let reason: String = printable(message.reason.as_bytes()).chars().take(MAX_REASON_CHARS).collect();
    let original = printable(&message.value[..message.value.len().min(MAX_ORIGINAL_BYTES)]);
    let why = [code.as_str().into(), Value::Null, Value::Null, reason.into(), original.into(), Value::Null];
    let lineage = [
        Value::Null,
        message.line.map_or(Value::Null, Value::Int),
        Value::Null,
        Value::Null,
        "kafka".into(),
        Value::Timestamp(Timestamp::now()),
        Value::Null,
    ];
    let position = [topic.into(), Value::Int(message.partition.into()), Value::Int(message.offset)];
    why.into_iter().chain(lineage).chain(position)
}
