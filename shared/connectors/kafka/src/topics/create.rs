//! Creating topics, within what the cluster allows.

use std::collections::BTreeSet;

use rdkafka::error::RDKafkaErrorCode as Code;
use tidemark_schema::Topic;
use tracing::info;

use super::settings::{DEFAULT_REPLICAS, MANAGED_MESSAGE_BYTES, MAX_MESSAGE_BYTES};
use crate::admin::{NewTopic, Resource};
use crate::{Cluster, KafkaError};

const DOING: &str = "creating topics";

impl Cluster {
    /// Creates topics with the preferred settings. It settles for fewer replicas or smaller messages only where the
    /// cluster's refusal is permanent.
    pub(super) fn create(&self, mut missing: Vec<&Topic>) -> Result<(), KafkaError> {
        let options = &self.topic_options;
        let mut replicas = options.replicas.unwrap_or(DEFAULT_REPLICAS);
        let mut message_bytes = MAX_MESSAGE_BYTES;
        while !missing.is_empty() {
            let mut requests = Vec::new();
            for topic in &missing {
                let name = self.name(&topic.name);
                let settings = options.settings_within(topic, replicas, message_bytes)?;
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
                    let (known, configured) = self.broker_counts()?;
                    let brokers = known.max(configured.unwrap_or(0));
                    if brokers >= replicas {
                        // A broker is away. Topics with fewer replicas would stay that way after its return.
                        return Err(self.failed(DOING)(format!("{cause} Start the brokers, or lower --replicas")));
                    }
                    // Fewer replicas are accepted only if the cluster's size is certain: the brokers' settings give it,
                    // or a KRaft controller, which counts absent brokers too, says that only one is registered. A
                    // cluster that shows two brokers is more likely one of three with a broker away.
                    let is_certain = configured.is_some() || (known == 1 && cause.contains("registered"));
                    if options.replicas.is_some() || !is_certain {
                        return Err(self.error_for_code(DOING, error.code, cause));
                    }
                    replicas = brokers;
                }
                Code::PolicyViolation | Code::InvalidConfig if message_bytes > MANAGED_MESSAGE_BYTES => {
                    info!("Kafka refuses {cause}; trying once more, with messages of {MANAGED_MESSAGE_BYTES} bytes");
                    message_bytes = MANAGED_MESSAGE_BYTES;
                }
                code => return Err(self.error_for_code(DOING, code, cause)),
            }
        }
        Ok(())
    }

    /// Two lower bounds on the number of brokers, including those that are down, which the metadata does not list. The
    /// first counts those that are live or hold a replica. The second is the transaction log's configured replication
    /// factor, if we may ask for it.
    fn broker_counts(&self) -> Result<(u16, Option<u16>), KafkaError> {
        let metadata = self.metadata(None)?;
        let live = Vec::from_iter(metadata.brokers().iter().map(|broker| broker.id()));
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let known = BTreeSet::from_iter(partitions.flat_map(|partition| partition.replicas()).chain(&live));
        let configured = live.first().and_then(|broker| self.transaction_log_replicas(*broker));
        Ok((u16::try_from(known.len()).unwrap_or(u16::MAX), configured))
    }

    /// The replication factor of the transaction log. `None` without the ACL to ask.
    fn transaction_log_replicas(&self, broker: i32) -> Option<u16> {
        let mut answers = self.describe_settings(Resource::Broker, &[broker.to_string()]).ok()?;
        let (_, settings) = answers.pop_first()?;
        settings.ok()?.get("transaction.state.log.replication.factor")?.parse().ok()
    }
}
