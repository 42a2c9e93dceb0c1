//! The one place that builds Kafka clients, so that each option stands once, with its reason.

use std::ops::Deref;

use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use tracing::debug;

use crate::topics::MAX_MESSAGE_BYTES;
use crate::{Brokers, Login, Tls};

/// The group id of the clients that join no group, without the deployment's prefix.
pub(crate) const READER_GROUP: &str = "tidemark-reader";

type Properties<'a> = &'a [(&'a str, &'a str)];

const COMMON: Properties = &[
    ("client.id", "tidemark"),
    // A topic made by accident would have the wrong partitions and no compaction.
    ("allow.auto.create.topics", "false"),
    // The default, ten seconds, would be most of the time it takes to recover from a broker's restart.
    ("reconnect.backoff.max.ms", "1000"),
    // Commits are a chain of small requests.
    ("socket.nagle.disable", "true"),
];

const PRODUCER: Properties = &[
    // How long a dead producer that nobody replaces can hold up the readers of its partitions.
    ("transaction.timeout.ms", "30000"),
    // Java's partitioner; librdkafka's default differs.
    ("partitioner", "murmur2_random"),
    ("compression.type", "lz4"),
    ("queue.buffering.max.kbytes", "32768"),
    // Queued messages leave when they are flushed, and not before.
    ("linger.ms", "5000"),
    ("batch.num.messages", "100000"),
    // A transaction that follows another at once is told to retry while the broker writes the markers.
    ("retry.backoff.ms", "10"),
];

const READER: Properties = &[
    ("isolation.level", "read_committed"),
    // Positions are stored with the output.
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("auto.offset.reset", "earliest"),
    ("enable.partition.eof", "true"),
    // The end of a partition is reported only after a fetch has waited this long in vain.
    ("fetch.wait.max.ms", "50"),
    ("queued.max.messages.kbytes", "4096"),
    // Limits the queue by count too, since librdkafka's object for a small message is several times its size.
    ("queued.min.messages", "16384"),
    // Compression can make one fetch many times larger than the queue it goes into.
    ("max.partition.fetch.bytes", "262144"),
    // The default stalls a full queue for a second.
    ("fetch.queue.backoff.ms", "10"),
];

/// For the members of a consumer group, on top of [`READER`].
const MEMBER: Properties = &[
    ("partition.assignment.strategy", "cooperative-sticky"),
    // The least that brokers allow by default. If a member's process dies, the next rebalance waits this long.
    ("session.timeout.ms", "6000"),
    ("heartbeat.interval.ms", "1000"),
];

/// The prefixes of the properties that the guarantees rest on, or that have flags of their own.
const RESERVED_PREFIXES: [&str; 16] = [
    "acks",
    "allow.auto.create.topics",
    "auto.",
    "bootstrap.servers",
    "enable.",
    "group.",
    "isolation.level",
    "metadata.broker.list",
    "partition.assignment.strategy",
    "partitioner",
    "request.required.acks",
    "sasl.",
    "security.protocol",
    "ssl.",
    "topic.auto.",
    "transactional.id",
];

/// Checks that an operator may set this librdkafka property. The error says why not.
pub fn check_client_property(key: &str, value: &str) -> Result<(), String> {
    if RESERVED_PREFIXES.iter().any(|reserved| key.starts_with(reserved)) {
        return Err(format!("Tidemark sets {key} itself, so leave it out; TLS and logins have flags of their own"));
    }
    let brokers = Brokers { client_properties: vec![(key.to_owned(), value.to_owned())], ..Brokers::default() };
    match config(&brokers, &[]).create_native_config() {
        Err(KafkaError::ClientConfig(_, description, ..)) => Err(description),
        other => other.map(drop).map_err(|error| error.to_string()),
    }
}

/// A later layer overrides an earlier one, and the operator's properties override them all.
#[expect(clippy::disallowed_methods, reason = "this is the one place")]
fn config(brokers: &Brokers, layers: &[Properties<'_>]) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &brokers.addresses).set_log_level(RDKafkaLogLevel::Warning);
    config.set("message.max.bytes", MAX_MESSAGE_BYTES.to_string());
    for (key, value) in COMMON.iter().chain(layers.iter().copied().flatten()) {
        config.set(*key, *value);
    }
    config.extend(brokers.client_properties.iter().cloned());
    set_security(&mut config, brokers);
    config
}

fn set_security(config: &mut ClientConfig, brokers: &Brokers) {
    let Brokers { tls, login, .. } = brokers;
    let transport = if tls.is_some() { "ssl" } else { "plaintext" };
    let protocol = if login.is_some() { format!("sasl_{transport}") } else { transport.to_owned() };
    config.set("security.protocol", protocol);
    if let Some(Login { mechanism, user, password }) = login {
        config.set("sasl.mechanism", mechanism).set("sasl.username", user).set("sasl.password", password);
    }
    let Some(Tls { authority, identity }) = tls else { return };
    // Despite its name, this is the check that a certificate is the broker's own.
    config.set("ssl.endpoint.identification.algorithm", "https");
    if let Some(authority) = authority {
        config.set("ssl.ca.location", authority.to_string_lossy());
    }
    if let Some((certificate, key)) = identity {
        config.set("ssl.certificate.location", certificate.to_string_lossy());
        config.set("ssl.key.location", key.to_string_lossy());
    }
}

pub(crate) fn producer(brokers: &Brokers, transactional_id: &str) -> ClientConfig {
    config(brokers, &[PRODUCER, &[("transactional.id", transactional_id)]])
}

/// For reading partitions chosen by hand. librdkafka wants a group even when it will never join one.
pub(crate) fn reader(brokers: &Brokers, group: &str) -> ClientConfig {
    config(brokers, &[READER, &[("group.id", group)]])
}

/// A member that leaves its group when it is closed.
pub(crate) fn dynamic_member(brokers: &Brokers, group: &str) -> ClientConfig {
    config(brokers, &[READER, MEMBER, &[("group.id", group)]])
}

/// A member that keeps its place across restarts. It only learns from the group which partitions are its own:
/// `tidemark_kafka_fetch` reads them.
pub(crate) fn static_member(brokers: &Brokers, group: &str, member: &str) -> ClientConfig {
    let overrides = [
        ("group.id", group),
        // Static membership: a restart gets its partitions back at once, with no rebalance.
        ("group.instance.id", member),
        ("session.timeout.ms", "10000"),
        // Restoring large state happens between two polls.
        ("max.poll.interval.ms", "1800000"),
    ];
    config(brokers, &[READER, MEMBER, &overrides])
}

/// For a topic that somebody else writes, which a `kafka` source reads.
pub(crate) fn foreign_reader(brokers: &Brokers, group: &str) -> ClientConfig {
    let overrides = [
        ("group.id", group),
        // If retention has deleted the next offset, the source must hear of it to record the gap, and not skip ahead.
        ("auto.offset.reset", "error"),
        ("enable.partition.eof", "false"),
        ("fetch.wait.max.ms", "250"),
    ];
    config(brokers, &[READER, &overrides])
}

/// For metadata, admin requests and end offsets. It reads uncommitted, because the committed end stops short at an
/// open transaction.
pub(crate) fn metadata_client(brokers: &Brokers) -> ClientConfig {
    config(brokers, &[&[("isolation.level", "read_uncommitted")]])
}

/// Makes a client context log at debug level. librdkafka reports each failed connection attempt as an error, whereas
/// our callers report what that means, once.
macro_rules! log_quietly {
    ($context:ty) => {
        impl rdkafka::client::ClientContext for $context {
            fn log(&self, level: rdkafka::config::RDKafkaLogLevel, facility: &str, message: &str) {
                rdkafka::client::ClientContext::log(&$crate::clients::QuietContext, level, facility, message);
            }

            fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
                rdkafka::client::ClientContext::error(&$crate::clients::QuietContext, error, reason);
            }
        }
    };
}
pub(crate) use log_quietly;

/// A client context that only logs, at debug level.
pub(crate) struct QuietContext;

impl ClientContext for QuietContext {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        debug!(facility, "librdkafka: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, "librdkafka: {reason}");
    }
}

impl ConsumerContext for QuietContext {}

/// Remembers why a broker last turned us away. To a request, a wrong password looks like a broker that is down.
#[derive(Default)]
pub(crate) struct RefusalRecorder {
    pub last_refusal: Mutex<Option<String>>,
}

impl ClientContext for RefusalRecorder {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let is_handshake = reason.contains("security.protocol") || reason.contains("SASL");
        if is_handshake || matches!(error, KafkaError::Global(Code::Authentication | Code::SSL)) {
            // The timing is cut off, so that the same refusal does not look like a new one each time.
            *self.last_refusal.lock() = reason.split(" (after ").next().map(str::to_owned);
        }
        QuietContext.error(error, reason);
    }
}

impl ConsumerContext for RefusalRecorder {}

/// A consumer that is closed on a thread of its own, because closing can hang while the brokers are away.
pub(crate) struct DetachOnDrop<C: ConsumerContext + 'static>(Option<BaseConsumer<C>>);

impl<C: ConsumerContext> From<BaseConsumer<C>> for DetachOnDrop<C> {
    fn from(consumer: BaseConsumer<C>) -> Self {
        Self(Some(consumer))
    }
}

impl<C: ConsumerContext> Deref for DetachOnDrop<C> {
    type Target = BaseConsumer<C>;

    fn deref(&self) -> &BaseConsumer<C> {
        self.0.as_ref().expect("it is taken only when dropped")
    }
}

impl<C: ConsumerContext> Drop for DetachOnDrop<C> {
    fn drop(&mut self) {
        let consumer = self.0.take();
        std::thread::spawn(move || drop(consumer));
    }
}
