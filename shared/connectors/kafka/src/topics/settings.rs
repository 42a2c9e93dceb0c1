//! The settings that a topic is created with, and those that an existing one must not have.
//!
//! A *hazard* is a setting that loses records by itself, and a topic that has one is refused. A *risk* does harm only
//! when something else goes wrong, and gets a warning.

use tidemark_schema::Topic;
use tidemark_types::Span;

use crate::KafkaError;
use crate::admin::Settings;

pub(super) const DEFAULT_REPLICAS: u16 = 3;
/// Room for the largest row that ingest takes, even as a reject with every byte escaped.
pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// The largest message that Confluent Cloud allows.
pub(super) const MANAGED_MESSAGE_BYTES: usize = 8 << 20;
/// The longest that Confluent Cloud keeps tombstones: 701 days.
const LONGEST_TOMBSTONE_RETENTION_MS: u128 = 60_566_400_000;
/// Room for a row of the default `--max-row`, and as much again.
const MIN_MESSAGE_BYTES: u128 = 2 << 20;

pub(super) const TOMBSTONE_RETENTION: &str = "delete.retention.ms";
const CLEANUP: &str = "cleanup.policy";
const COMPACTION_LAG: &str = "min.compaction.lag.ms";
const IN_SYNC: &str = "min.insync.replicas";
const MESSAGE_BYTES: &str = "max.message.bytes";
const TIMESTAMPS: &str = "message.timestamp.type";
const UNCLEAN_ELECTION: &str = "unclean.leader.election.enable";

/// What an operator asks of the topics that Tidemark creates.
#[derive(Clone, Debug, Default)]
pub struct TopicOptions {
    /// With `None`, three, or one on each broker of a smaller cluster.
    pub replicas: Option<u16>,
    /// These override our settings. A property with an empty value is left to the brokers.
    pub properties: Vec<(String, String)>,
}

impl TopicOptions {
    /// The replicas and the settings that a topic gets in a cluster that refuses nothing.
    pub fn preferred(&self, topic: &Topic) -> Result<(u16, Settings), KafkaError> {
        let replicas = self.replicas.unwrap_or(DEFAULT_REPLICAS);
        Ok((replicas, self.settings_within(topic, replicas, MAX_MESSAGE_BYTES)?))
    }

    /// How many replicas a topic should have in a cluster with that many brokers.
    pub(super) fn replicas_among(&self, brokers: usize) -> usize {
        self.replicas.map_or(brokers.min(DEFAULT_REPLICAS.into()), usize::from)
    }

    /// The settings for a topic with so many replicas, and with messages of up to `message_bytes`.
    pub(super) fn settings_within(
        &self,
        topic: &Topic,
        replicas: u16,
        message_bytes: usize,
    ) -> Result<Settings, KafkaError> {
        let millis = |span: Span| span.duration().as_millis();
        let mut settings = Settings::new();
        let mut set = |key: &str, value: &dyn ToString| settings.insert(key.to_owned(), value.to_string());
        // `compact` alone ignores `retention.ms`.
        match (topic.compacted, topic.retention) {
            (true, Some(_)) => set(CLEANUP, &"compact,delete"),
            (true, None) => set(CLEANUP, &"compact"),
            (false, _) => set(CLEANUP, &"delete"),
        };
        set("retention.ms", &topic.retention.map_or(-1, |retention| millis(retention).cast_signed()));
        set(MESSAGE_BYTES, &message_bytes);
        set(IN_SYNC, &if replicas >= DEFAULT_REPLICAS { 2 } else { 1 });
        set(UNCLEAN_ELECTION, &false);
        // A changelog checks its copy on local disk against a hash of the last record that it wrote, timestamp
        // included. So the broker must not replace the timestamp.
        set(TIMESTAMPS, &"CreateTime");
        if topic.compacted {
            // Only closed segments are compacted, and a changelog is replayed whole when its local copy is lost.
            set("segment.bytes", &(64 << 20));
        }
        if topic.compacted
            && let Some(retention) = topic.retention
        {
            set(TOMBSTONE_RETENTION, &millis(retention).min(LONGEST_TOMBSTONE_RETENTION_MS));
        }
        if let Some(span) = topic.uncompacted_for {
            set(COMPACTION_LAG, &millis(span));
            // A stream's only tombstone says that earlier rows are replaced. Consumers other than Tidemark's have no
            // other way to learn that, so it is kept for as long as possible.
            set(TOMBSTONE_RETENTION, &LONGEST_TOMBSTONE_RETENTION_MS);
        }
        settings.extend(self.properties.iter().cloned());
        settings.retain(|_, value| !value.is_empty());
        if hazard(topic, &settings).is_some() {
            let policy = cleanup_policy(&settings);
            return Err(KafkaError::UnsafeProperty(format!("{} would lose rows under {CLEANUP}={policy}", topic.name)));
        }
        Ok(settings)
    }
}

/// A setting under which the topic loses records with nobody noticing, as the rest of a sentence about the topic.
pub(super) fn hazard(topic: &Topic, settings: &Settings) -> Option<String> {
    let policy = cleanup_policy(settings);
    if !topic.compacted && policy.contains("compact") {
        return Some(format!("has {CLEANUP}={policy}, which drops all but the last row of each key; set it to delete"));
    }
    if topic.is_changelog() { forgets_keys(topic, settings) } else { None }
}

/// Describes the cleanup policy, if it can remove a key's last record from a topic that must keep it.
///
/// In a changelog this loses state, so it is a hazard. In a table's topic it only hides old rows from new consumers, so
/// it is a risk. Refusing it there would also refuse a window that was changed into running totals: those must keep
/// every key, but their topic still has the retention that it was created with.
fn forgets_keys(topic: &Topic, settings: &Settings) -> Option<String> {
    let policy = cleanup_policy(settings);
    let is_unlimited = |key: &str| settings.get(key).is_none_or(|limit| limit == "-1");
    let expires = policy.contains("delete") && !(is_unlimited("retention.ms") && is_unlimited("retention.bytes"));
    let must_last = topic.compacted && topic.retention.is_none();
    (must_last && (expires || !policy.contains("compact")))
        .then(|| format!("has {CLEANUP}={policy}, but must keep the last record of each key; set it to compact"))
}

fn cleanup_policy(settings: &Settings) -> &str {
    settings.get(CLEANUP).map_or("delete", String::as_str)
}

/// The settings that do harm only when something else goes wrong, each as the rest of a sentence about the topic.
pub(super) fn risks(topic: &Topic, settings: &Settings, replicas: usize) -> Vec<String> {
    let is_set_to = |key: &str, value: &str| settings.get(key).is_some_and(|actual| actual == value);
    let is_below = |key: &str, least: u128| {
        let value = settings.get(key).and_then(|value| value.parse::<u128>().ok());
        value.is_some_and(|value| value < least)
    };
    let is_shorter = |key: &str, least: Span| is_below(key, least.duration().as_millis());
    let mut risks = Vec::new();
    if !topic.is_changelog() {
        risks.extend(forgets_keys(topic, settings));
    }
    if replicas > 1 && is_set_to(UNCLEAN_ELECTION, "true") {
        risks.push(format!("has {UNCLEAN_ELECTION}=true, so a failover can lose acknowledged rows"));
    }
    if replicas >= DEFAULT_REPLICAS.into() && is_set_to(IN_SYNC, "1") {
        risks.push(format!("has {IN_SYNC}=1, so a row can be acknowledged on one broker alone"));
    }
    if is_below(MESSAGE_BYTES, MIN_MESSAGE_BYTES) {
        risks.push(format!("has a {MESSAGE_BYTES} under {MIN_MESSAGE_BYTES}, so a large row can be refused"));
    }
    if topic.is_changelog() && is_set_to(TIMESTAMPS, "LogAppendTime") {
        risks.push(format!("has {TIMESTAMPS}=LogAppendTime, so every restart reads it whole"));
    }
    if topic.uncompacted_for.is_some_and(|span| is_shorter(COMPACTION_LAG, span)) {
        risks.push(format!("has a {COMPACTION_LAG} below its `retention`, so the lake can miss versions of a row"));
    }
    if topic.compacted && topic.retention.is_none() && is_shorter(TOMBSTONE_RETENTION, Span::seconds(3600)) {
        risks.push(format!("has a {TOMBSTONE_RETENTION} under an hour, so a slow reader can miss a deletion"));
    }
    risks
}
