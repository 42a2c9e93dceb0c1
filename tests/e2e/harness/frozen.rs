//! Stores that an earlier release has written.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;
use tidemark_local_servers::{KafkaOverrides, LocalKafka, LocalPostgres};

use super::{Ran, Servers};

/// However old the messages and the groups' offsets have become, Kafka must remove none while a test runs.
const NOTHING_EXPIRES: &str = "
log.initial.task.delay.ms=86400000
log.retention.check.interval.ms=86400000
log.cleaner.enable=false
offsets.retention.check.interval.ms=86400000
transaction.remove.expired.transaction.cleanup.interval.ms=86400000
producer.id.expiration.check.interval.ms=86400000
";

/// Unpacks these files and folders of a `.tar.gz` into `folder`.
pub fn unpack(archive: &Path, members: &[&str], folder: &Path) {
    Ran::of(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(folder).args(members)).lines();
}

impl Servers {
    /// A Kafka on the archive's folder `kafka`, at ports that are free now, and an empty Postgres.
    pub fn with_frozen_kafka(archive: &Path) -> Arc<Self> {
        let folder = tempfile::tempdir().unwrap();
        unpack(archive, &["kafka"], folder.path());
        let tuning = KafkaOverrides { settings: NOTHING_EXPIRES.to_owned(), ..KafkaOverrides::default() };
        let kafka = LocalKafka::start_with(&folder.path().join("kafka"), Some(1), &tuning)
            .unwrap_or_else(|error| panic!("{error}"));
        let postgres = LocalPostgres::start(&folder.path().join("postgres")).unwrap_or_else(|error| panic!("{error}"));
        let brokers = kafka.address().to_owned();
        let postgres_url = postgres.url().to_owned();
        Arc::new(Self { kafka: Mutex::new(kafka), postgres: Mutex::new(postgres), brokers, postgres_url, folder })
    }
}
