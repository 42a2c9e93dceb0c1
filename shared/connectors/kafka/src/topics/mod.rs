//! Creating topics, and checking those that are there.

mod acls;
mod create;
mod settings;

use std::collections::BTreeMap;
use std::time::Duration;

pub use acls::Acl;
use rdkafka::error::RDKafkaErrorCode as Code;
pub(crate) use settings::MAX_MESSAGE_BYTES;
pub use settings::TopicOptions;
use tidemark_schema::{Topic, Topology};
use tidemark_workers::Workers;

use crate::admin::{AdminError, Resource, Settings, TopicDescription};
use crate::identity::DESCRIBING;
use crate::{Cluster, KafkaError, bad_messages, registry};

const INSPECT_EVERY: Duration = Duration::from_secs(20);

/// The topics that all pipelines of a deployment share.
pub(crate) fn shared_topics() -> [Topic; 2] {
    [Topic::changelog(registry::TOPIC.to_owned(), 1), bad_messages::changelog_topic()]
}

/// Every topic that these pipelines need.
pub fn topics_of(pipelines: &[Topology]) -> Vec<Topic> {
    pipelines.iter().flat_map(Topology::topics).chain(shared_topics()).collect()
}

struct ExistingTopic<'a> {
    topic: &'a Topic,
    /// With the deployment's prefix.
    name: String,
    description: TopicDescription,
    /// `None` without the ACL to see the settings.
    settings: Option<Settings>,
}

impl Cluster {
    /// Creates the topics that are missing. An existing topic is never altered, but is refused if it could lose rows.
    pub fn ensure_topics(&self, topics: &[Topic]) -> Result<(), KafkaError> {
        // Asked first because, of the requests here, only this one tells a wrong password from a broker that is down.
        self.metadata(Some(&self.name(registry::TOPIC)))?;
        let (existing_topics, missing) = self.look_up(topics)?;
        let mut hazards = Vec::new();
        for existing in &existing_topics {
            self.check_partitions(existing.topic, existing.description.partitions)?;
            hazards.extend(existing.hazard().map(|hazard| format!("the topic {} {hazard}", existing.name)));
        }
        if !hazards.is_empty() {
            return Err(KafkaError::UnsafeSettings(hazards));
        }
        self.create(missing)
    }

    /// Starts a worker that warns of topics that lack replicas, or whose settings put rows at risk.
    pub fn watch_topics(&self, topics: Vec<Topic>, workers: &Workers) {
        let cluster = self.clone();
        workers.spawn("topics".to_owned(), move |worker| {
            worker.ready();
            loop {
                // Another worker reports outages.
                if let Ok(warnings) = cluster.inspect(&topics) {
                    worker.show(&warnings);
                }
                if !worker.pause(INSPECT_EVERY) {
                    return Ok(());
                }
            }
        });
    }

    /// Returns one warning for each kind of problem, however many topics have it.
    fn inspect(&self, topics: &[Topic]) -> Result<Vec<String>, KafkaError> {
        let live_brokers = self.metadata(Some(&self.name(registry::TOPIC)))?.brokers().len();
        let wanted_replicas = self.topic_options.replicas_among(live_brokers);
        let mut affected = BTreeMap::<String, Vec<String>>::new();
        let (existing_topics, _) = self.look_up(topics)?;
        for existing in existing_topics {
            for warning in existing.warnings(wanted_replicas) {
                affected.entry(warning).or_default().push(existing.name.clone());
            }
        }
        let line = |(warning, names): (String, Vec<String>)| match names.len() {
            1 => format!("the topic {} {warning}", names[0]),
            count => format!("each of {count} topics, such as {}, {warning}", names[0]),
        };
        Ok(affected.into_iter().map(line).collect())
    }

    /// The topics that exist, and those that do not.
    fn look_up<'a>(&self, topics: &'a [Topic]) -> Result<(Vec<ExistingTopic<'a>>, Vec<&'a Topic>), KafkaError> {
        let names = Vec::from_iter(topics.iter().map(|topic| self.name(&topic.name)));
        let mut descriptions = self.describe_topics(&names).map_err(self.failed(DESCRIBING))?;
        let mut all_settings = self.describe_settings(Resource::Topic, &names).map_err(self.failed(DESCRIBING))?;
        let mut existing_topics = Vec::new();
        let mut missing = Vec::new();
        for (topic, name) in topics.iter().zip(names) {
            let failed = |error: AdminError| self.error_for_code(DESCRIBING, error.code, format!("{name}: {error}"));
            let description = match descriptions.remove(&name).transpose() {
                Ok(Some(description)) => description,
                Ok(None) | Err(AdminError { code: Code::UnknownTopicOrPartition, .. }) => {
                    missing.push(topic);
                    continue;
                }
                Err(error) => return Err(failed(error)),
            };
            let settings = match all_settings.remove(&name).transpose() {
                Err(AdminError { code: Code::TopicAuthorizationFailed, .. }) => None,
                other => other.map_err(failed)?,
            };
            existing_topics.push(ExistingTopic { topic, name, description, settings });
        }
        Ok((existing_topics, missing))
    }

    /// For how long a compacted topic keeps a tombstone at least. `None` if we may not ask.
    pub(crate) fn tombstone_retention(&self, name: &str) -> Option<Duration> {
        let mut answers = self.describe_settings(Resource::Topic, &[name.to_owned()]).ok()?;
        let settings = answers.remove(name)?.ok()?;
        Some(Duration::from_millis(settings.get(settings::TOMBSTONE_RETENTION)?.parse().ok()?))
    }
}

impl ExistingTopic<'_> {
    /// See [`settings::hazard`].
    fn hazard(&self) -> Option<String> {
        settings::hazard(self.topic, self.settings.as_ref()?)
    }

    /// Each warning is the rest of a sentence that begins with the topic's name.
    fn warnings(&self, wanted_replicas: usize) -> Vec<String> {
        let TopicDescription { replicas, is_under_replicated, .. } = self.description;
        let mut warnings = Vec::from_iter(self.hazard());
        if replicas < wanted_replicas {
            warnings.push(format!(
                "is under-replicated, with {replicas} of {wanted_replicas} replicas; reassign its partitions"
            ));
        }
        if is_under_replicated {
            warnings.push("is under-replicated: a replica is not in sync".to_owned());
        }
        match &self.settings {
            Some(actual) => warnings.extend(settings::risks(self.topic, actual, replicas)),
            None => warnings.push("cannot be checked without the ACL DescribeConfigs".to_owned()),
        }
        warnings
    }
}
