//! The one place that builds Kafka clients, so that each option stands once, with its reason.

use std::ops::Deref;

use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use tracing::debug;

use crate::{Brokers, Login, Tls};

/// Room for the largest row that ingest takes, even as a reject with every byte escaped.
pub(crate) const MAX_MESSAGE_BYTES: &str = "16777216";

#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub(crate) fn base(brokers: &Brokers) -> ClientConfig {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", &brokers.addresses)
        .set("client.id", "tidemark")
        .set("message.max.bytes", MAX_MESSAGE_BYTES)
        // A topic made by accident would have the wrong partitions and no compaction.
        .set("allow.auto.create.topics", "false")
        // The default, ten seconds, would be most of the time it takes to recover from a broker's restart.
        .set("reconnect.backoff.max.ms", "1000")
        // Commits are a chain of small requests.
        .set("socket.nagle.disable", "true")
        .set_log_level(RDKafkaLogLevel::Warning);
    secure(&mut config, brokers);
    config
}

fn secure(config: &mut ClientConfig, Brokers { tls, login, .. }: &Brokers) {
    let transport = if tls.is_some() { "ssl" } else { "plaintext" };
    config.set("security.protocol", if login.is_some() { format!("sasl_{transport}") } else { transport.to_owned() });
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
    let mut config = base(brokers);
    config
        .set("transactional.id", transactional_id)
        // How long a dead producer that nobody replaces can hold up the readers of its partitions.
        .set("transaction.timeout.ms", "30000")
        // Java's partitioner; librdkafka's default differs.
        .set("partitioner", "murmur2_random")
        .set("compression.type", "lz4")
        .set("queue.buffering.max.kbytes", "32768")
        // A round of messages leaves when it is flushed, and not before.
        .set("linger.ms", "5000")
        .set("batch.num.messages", "100000")
        // A transaction that follows another at once is told to retry while the broker writes the markers.
        .set("retry.backoff.ms", "10");
    config
}

/// For reading partitions chosen by hand.
pub(crate) fn reader(brokers: &Brokers) -> ClientConfig {
    let mut config = base(brokers);
    config
        // librdkafka wants a group even when it will never join one.
        .set("group.id", "tidemark-reader")
        .set("isolation.level", "read_committed")
        // Positions are stored with the output.
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        .set("auto.offset.reset", "earliest")
        .set("enable.partition.eof", "true")
        // The end of a partition is reported only after a fetch has waited this long in vain.
        .set("fetch.wait.max.ms", "50")
        .set("queued.max.messages.kbytes", "4096")
        // A small message costs several times its size here.
        .set("queued.min.messages", "16384")
        // Compression can make one fetch many times larger than the queue it goes into.
        .set("max.partition.fetch.bytes", "262144")
        // The default stalls a full queue for a second.
        .set("fetch.queue.backoff.ms", "10");
    config
}

/// A member that leaves its group when it is closed.
pub(crate) fn passing_member(brokers: &Brokers, group: &str) -> ClientConfig {
    let mut config = reader(brokers);
    config
        .set("group.id", group)
        .set("partition.assignment.strategy", "cooperative-sticky")
        // The least that brokers allow by default. If its process dies, the next rebalance waits this long.
        .set("session.timeout.ms", "6000")
        .set("heartbeat.interval.ms", "1000");
    config
}

/// It is given partitions, and fetches none of them.
pub(crate) fn group_member(brokers: &Brokers, group: &str, member: &str) -> ClientConfig {
    let mut config = passing_member(brokers, group);
    config
        // Static membership: a restart gets its partitions back at once, with no rebalance.
        .set("group.instance.id", member)
        .set("session.timeout.ms", "10000")
        // Restoring large state happens between two polls.
        .set("max.poll.interval.ms", "1800000");
    config
}

/// For somebody else's topic.
pub(crate) fn foreign_reader(brokers: &Brokers) -> ClientConfig {
    let mut config = reader(brokers);
    // A gap must be noticed, and recorded.
    config.set("auto.offset.reset", "error").set("enable.partition.eof", "false").set("fetch.wait.max.ms", "250");
    config
}

/// For metadata and end offsets. Uncommitted, because the committed end stops short at an open transaction.
pub(crate) fn probe(brokers: &Brokers) -> ClientConfig {
    let mut config = base(brokers);
    config.set("isolation.level", "read_uncommitted");
    config
}

/// librdkafka reports each failed connection attempt as an error. Callers report what it means, once.
macro_rules! log_quietly {
    ($context:ty) => {
        impl rdkafka::client::ClientContext for $context {
            fn log(&self, level: rdkafka::config::RDKafkaLogLevel, facility: &str, message: &str) {
                rdkafka::client::ClientContext::log(&$crate::clients::Quiet, level, facility, message);
            }

            fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
                rdkafka::client::ClientContext::error(&$crate::clients::Quiet, error, reason);
            }
        }
    };
}
pub(crate) use log_quietly;

pub(crate) struct Quiet;

impl ClientContext for Quiet {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        debug!(facility, "librdkafka: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, "librdkafka: {reason}");
    }
}

impl ConsumerContext for Quiet {}

/// Remembers why a broker last turned us away. To a request, a wrong password looks like a broker that is down.
#[derive(Default)]
pub(crate) struct Refusals(pub Mutex<Option<String>>);

impl ClientContext for Refusals {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        Quiet.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let is_handshake = reason.contains("security.protocol") || reason.contains("SASL");
        if is_handshake || matches!(error, KafkaError::Global(Code::Authentication | Code::SSL)) {
            // Without its timing, so that the same refusal is not news each time.
            *self.0.lock() = reason.split(" (after ").next().map(str::to_owned);
        }
        Quiet.error(error, reason);
    }
}

impl ConsumerContext for Refusals {}

/// A consumer that is closed on a thread of its own, because closing can hang while the brokers are away.
pub(crate) struct Detachable<C: ConsumerContext + 'static>(Option<BaseConsumer<C>>);

impl<C: ConsumerContext> From<BaseConsumer<C>> for Detachable<C> {
    fn from(consumer: BaseConsumer<C>) -> Self {
        Self(Some(consumer))
    }
}

impl<C: ConsumerContext> Deref for Detachable<C> {
    type Target = BaseConsumer<C>;

    fn deref(&self) -> &BaseConsumer<C> {
        self.0.as_ref().expect("it is taken only when dropped")
    }
}

impl<C: ConsumerContext> Drop for Detachable<C> {
    fn drop(&mut self) {
        let consumer = self.0.take();
        std::thread::spawn(move || drop(consumer));
    }
}
