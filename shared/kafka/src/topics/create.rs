//! Creating topics, within what the cluster allows.

use std::collections::BTreeSet;

use rdkafka::error::RDKafkaErrorCode as Code;
use tidemark_pipeline::Topic;

use super::settings::{self, DEFAULT_REPLICAS, MANAGED_MESSAGE_BYTES, MAX_MESSAGE_BYTES};
use crate::admin::{NewTopic, Resource};
use crate::{Cluster, KafkaError};

const DOING: &str = "creating topics";

impl Cluster {
    /// Asks for the best first, and settles for less only where the cluster's refusal is permanent.
    pub(super) fn create(&self, mut missing: Vec<&Topic>) -> Result<(), KafkaError> {
        let options = &self.topic_options;
        let mut replicas = options.replicas.unwrap_or(DEFAULT_REPLICAS);
        let mut message_bytes = MAX_MESSAGE_BYTES;
        while !missing.is_empty() {
            let mut requests = Vec::new();
            for topic in &missing {
                let name = self.name(&topic.name);
                let settings = options.settings_within(topic, replicas, message_bytes);
                if let Some(hazard) = settings::hazard(topic, &settings) {
                    return Err(KafkaError::UnsafeSettings(vec![format!("with --topic-property, {name} {hazard}")]));
                }
                requests.push(NewTopic { name, partitions: topic.partitions, replicas: replicas.into(), settings });
            }
            let answers = self.create_topics(&requests).map_err(self.failed(DOING))?;
            let refusals = answers.into_iter().filter_map(|(name, answer)| Some((name, answer.err()?)));
            let refusals = Vec::from_iter(refusals.filter(|(_, error)| error.code != Code::TopicAlreadyExists));
            missing.retain(|topic| refusals.iter().any(|(name, _)| *name == self.name(&topic.name)));

            let Some((name, error)) = refusals.first() else { break };
            let cause = format!("{name}: {error}");
            match error.code {
                Code::InvalidReplicationFactor => {
                    let brokers = self.broker_count()?;
                    if brokers >= replicas {
                        // A broker is away. Topics with fewer replicas would stay that way after its return.
                        return Err(self.failed(DOING)(format!("{cause} Start the brokers, or lower --replicas")));
                    }
                    if options.replicas.is_some() {
                        return Err(self.answered(DOING, error.code, cause));
                    }
                    replicas = brokers;
                }
                Code::PolicyViolation | Code::InvalidConfig if message_bytes > MANAGED_MESSAGE_BYTES => {
                    message_bytes = MANAGED_MESSAGE_BYTES;
                }
                code => return Err(self.answered(DOING, code, cause)),
            }
        }
        Ok(())
    }

    /// How many brokers the cluster is meant to have. Metadata lists only the live ones, so the others are inferred from
    /// the replicas of existing topics, and from those that the log of transactions is to have.
    fn broker_count(&self) -> Result<u16, KafkaError> {
        let metadata = self.metadata(None)?;
        let live = Vec::from_iter(metadata.brokers().iter().map(|broker| broker.id()));
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let known = BTreeSet::from_iter(partitions.flat_map(|partition| partition.replicas()).chain(&live));
        let configured = live.first().and_then(|broker| self.transaction_log_replicas(*broker));
        Ok(u16::try_from(known.len()).unwrap_or(u16::MAX).max(configured.unwrap_or(1)))
    }

    /// `None` without the ACL to ask.
    fn transaction_log_replicas(&self, broker: i32) -> Option<u16> {
        let (_, settings) = self.describe_settings(Resource::Broker, &[broker.to_string()]).ok()?.pop_first()?;
        settings.ok()?.get("transaction.state.log.replication.factor")?.parse().ok()
    }
}
