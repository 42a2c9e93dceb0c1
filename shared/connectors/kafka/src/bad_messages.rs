//! Messages that cannot be decoded or stored go to the stream's rejects, so that they stop nothing and are not lost.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use tidemark_connector::{BadMessage, Rejecter};
use tidemark_formats::{Message, json};
use tidemark_schema::{RejectCode, Table, Topic, TopicId, columns};
use tidemark_telemetry::metrics;
use tidemark_types::{RowsBuilder, Timestamp, Value, printable};
use tidemark_workers::{Backoff, Failure};
use tracing::warn;

use crate::{Cluster, KafkaError, Outgoing, ReadScope, TransactionalProducer};

/// The compacted topic that has the last rejected offset of each partition, for all tables.
const CHANGELOG: &str = "tidemark._rejected";
/// The reject must itself fit in a message. The rest of the original can be found by its offset.
const MAX_ORIGINAL_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 1000;
const MAX_ATTEMPTS: u32 = 8;
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(1));

pub(crate) fn changelog_topic() -> Topic {
    Topic::changelog(CHANGELOG.to_owned(), 1)
}

/// Rejects messages of one table's topic.
pub(crate) struct TopicRejecter<'a> {
    pub(crate) cluster: &'a Cluster,
    pub(crate) table: &'a Table,
    /// Part of the changelog's keys, so that the offsets of a recreated topic start afresh.
    pub(crate) topic_id: TopicId,
}

impl Rejecter for TopicRejecter<'_> {
    fn reject(&self, code: RejectCode, messages: &[BadMessage]) -> Result<(), Failure> {
        let mut by_partition = BTreeMap::<_, Vec<_>>::new();
        for message in messages {
            by_partition.entry(message.partition).or_default().push(message);
        }
        for (partition, messages) in by_partition {
            self.record_with_retries(code, partition, &messages)?;
        }
        Ok(())
    }
}

impl TopicRejecter<'_> {
    /// Calls [`Self::record`] until the messages are recorded. Two consumers that meet the same message at once, such
    /// as the lake's and a window's, fence each other. The loser waits, and then finds the reject recorded.
    fn record_with_retries(
        &self,
        code: RejectCode,
        partition: i32,
        messages: &[&BadMessage],
    ) -> Result<(), KafkaError> {
        let last_offset = messages.iter().map(|message| message.offset).max();
        let mut backoff = RETRY_BACKOFF;
        while let Err(error) = self.record(code, partition, messages) {
            let delay = backoff.next_delay();
            let is_last_attempt = backoff.failures() == MAX_ATTEMPTS;
            if is_last_attempt || !error.is_transient() || self.cluster.outage().is_some() {
                return Err(error);
            }
            let jitter = f64::from(uuid::Uuid::new_v4().as_bytes()[0]) / f64::from(u8::MAX);
            std::thread::sleep(delay.mul_f64(1.0 + jitter));
            // Another consumer may have recorded them meanwhile. The stored offset only grows, so reading it needs no
            // fence.
            if last_offset <= self.last_rejected(&self.key(code, partition))? {
                break;
            }
        }
        Ok(())
    }

    /// Writes the messages that have not been rejected before to the rejects topic.
    ///
    /// **Why each is recorded once.** Every consumer of the topic meets the same bad message, perhaps more than once. A
    /// key in the changelog has the last offset that was rejected in the partition, and commits with the rejects. Each
    /// key has a transactional id of its own, which is fenced before the key is read. Other partitions are not
    /// disturbed.
    fn record(&self, code: RejectCode, partition: i32, messages: &[&BadMessage]) -> Result<(), KafkaError> {
        let topic = self.cluster.name(&self.table.topic.name);
        let key = self.key(code, partition);
        let id = format!("{CHANGELOG}-{}-{}-{partition}", code.as_str(), self.table.topic.name);
        let mut producer = TransactionalProducer::fence(self.cluster, &id)?;
        let last_rejected = self.last_rejected(&key)?;
        let new = Vec::from_iter(messages.iter().filter(|message| Some(message.offset) > last_rejected));
        let last_offset = new.iter().map(|message| message.offset).max();
        let (Some(first), Some(last_offset)) = (new.first(), last_offset) else {
            return Ok(());
        };

        let mut rows = RowsBuilder::new(&columns::rejects());
        for message in &new {
            rows.push(reject_row(code, &topic, message))?;
        }
        let reject = |value| Message { key: None, value: Some(value), partition: None };
        let rejects = json::encode(&rows.finish()?)?.into_iter().map(reject).collect();
        let progress = Message {
            key: Some(key.into()),
            value: Some(last_offset.to_be_bytes().to_vec().into()),
            partition: Some(0),
        };
        let outgoing = [Outgoing::new(&self.table.rejects_topic, rejects), Outgoing::new(CHANGELOG, vec![progress])];
        producer.commit(&outgoing)?;

        warn!(topic, partition, offset = first.offset, count = new.len(), "rejected: {}", first.reason);
        metrics::BAD_MESSAGES.with_label_values(&[&topic, code.as_str()]).inc_by(new.len() as u64);
        Ok(())
    }

    /// The changelog key that holds the last rejected offset of a partition.
    fn key(&self, code: RejectCode, partition: i32) -> String {
        let topic = self.cluster.name(&self.table.topic.name);
        format!("{}/{}/{}/{partition}", code.as_str(), topic, self.topic_id.0)
    }

    fn last_rejected(&self, key: &str) -> Result<Option<i64>, KafkaError> {
        let mut last = None;
        self.cluster.read(CHANGELOG, ReadScope::Stored, |record| {
            if record.key == Some(key.as_bytes()) {
                last = record.value.and_then(<[u8]>::first_chunk).map(|offset| i64::from_be_bytes(*offset));
            }
            Ok::<_, KafkaError>(ControlFlow::Continue(()))
        })?;
        Ok(last)
    }
}

/// The values of a reject, in the order of [`columns::rejects`].
fn reject_row<'a>(code: RejectCode, topic: &'a str, message: &BadMessage) -> impl Iterator<Item = Value<'a>> {
    let reason: String = printable(message.reason.as_bytes()).chars().take(MAX_REASON_CHARS).collect();
    let original = printable(&message.value[..message.value.len().min(MAX_ORIGINAL_BYTES)]);
    // A bad message belongs to no load and has no one column at fault, so those columns are null.
    let cause = [code.as_str().into(), Value::Null, Value::Null, reason.into(), original.into(), Value::Null];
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
    cause.into_iter().chain(lineage).chain(position)
}
