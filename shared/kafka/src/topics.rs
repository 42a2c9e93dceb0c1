//! Creating topics.

use std::collections::HashMap;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode;
use tidemark_pipeline::Topic;

use crate::clients::{self, MAX_MESSAGE_BYTES, Quiet};
use crate::cluster::PATIENCE;
use crate::{Cluster, KafkaError};

const DOING: &str = "creating topics";

impl Cluster {
    /// Creates the topics that are missing. One that exists keeps its settings, but must have the same partitions.
    pub fn ensure_topics(&self, topics: &[Topic]) -> Result<(), KafkaError> {
        let metadata = self.metadata(None)?;
        let existing: HashMap<_, _> =
            metadata.topics().iter().map(|topic| (topic.name(), topic.partitions().len() as i32)).collect();
        let replicas = if metadata.brokers().len() >= 3 { 3 } else { 1 };
        let mut missing = Vec::new();
        for topic in topics {
            let name = self.name(&topic.name);
            match existing.get(name.as_str()) {
                Some(&found) if found != topic.partitions => {
                    return Err(KafkaError::Repartitioned { topic: name, expected: topic.partitions, found });
                }
                Some(_) => {}
                None => missing.push((name, topic.partitions, settings(topic, replicas))),
            }
        }
        if missing.is_empty() {
            return Ok(());
        }

        let requests = missing.iter().map(|(name, partitions, settings)| {
            let topic = NewTopic::new(name, *partitions, TopicReplication::Fixed(replicas));
            settings.iter().fold(topic, |topic, (key, value)| topic.set(key, value))
        });
        let admin: AdminClient<_> =
            clients::base(&self.brokers).create_with_context(Quiet).map_err(self.failed(DOING))?;
        let options = AdminOptions::new().request_timeout(Some(4 * PATIENCE)).operation_timeout(Some(3 * PATIENCE));
        let results = futures::executor::block_on(admin.create_topics(&requests.collect::<Vec<_>>(), &options));
        for result in results.map_err(self.failed(DOING))? {
            match result {
                Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists)) => {}
                Err((topic, code)) => return Err(self.failed(DOING)(format!("{topic}: {code}"))),
            }
        }
        Ok(())
    }
}

fn settings(topic: &Topic, replicas: i32) -> Vec<(&'static str, String)> {
    // `compact` alone ignores `retention.ms`.
    let cleanup = match (topic.compacted, topic.retention) {
        (true, Some(_)) => "compact,delete",
        (true, None) => "compact",
        (false, _) => "delete",
    };
    let retention = topic.retention.map(|retention| retention.duration().as_millis().to_string());
    let mut settings = vec![
        ("cleanup.policy", cleanup.to_owned()),
        ("retention.ms", retention.clone().unwrap_or_else(|| "-1".to_owned())),
        ("max.message.bytes", MAX_MESSAGE_BYTES.to_owned()),
        ("min.insync.replicas", replicas.min(2).to_string()),
        // Journals recognise their local copy by a record's timestamp, so the broker must not replace it.
        ("message.timestamp.type", "CreateTime".to_owned()),
    ];
    if topic.compacted {
        // Only closed segments are compacted, and a journal is replayed whole when its local copy is lost.
        settings.push(("segment.bytes", (64 << 20).to_string()));
        settings.extend(retention.map(|retention| ("delete.retention.ms", retention)));
    }
    if let Some(span) = topic.uncompacted_for {
        settings.push(("min.compaction.lag.ms", span.duration().as_millis().to_string()));
        // A stream's only tombstone says that earlier rows are replaced, and must last as long as they may.
        settings.push(("delete.retention.ms", (i64::MAX / 2).to_string()));
    }
    settings
}
