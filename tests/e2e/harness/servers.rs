use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tempfile::TempDir;
use tidemark_local_servers::{KafkaOverrides, LocalKafka, LocalPostgres};

static SHARED: LazyLock<Arc<Servers>> = LazyLock::new(|| Servers::own(1));

pub struct Servers {
    pub kafka: Mutex<LocalKafka>,
    pub postgres: Mutex<LocalPostgres>,
    pub brokers: String,
    pub postgres_url: String,
    pub(super) folder: TempDir,
}

impl Servers {
    /// For tests that leave the servers alone. They stop when the test binary ends.
    pub fn shared() -> Arc<Self> {
        Arc::clone(&SHARED)
    }

    /// For a test that stops or kills them.
    pub fn own(brokers: usize) -> Arc<Self> {
        Self::tuned(brokers, &KafkaOverrides::default())
    }

    pub(super) fn tuned(brokers: usize, tuning: &KafkaOverrides) -> Arc<Self> {
        let folder = tempfile::tempdir().unwrap();
        let postgres = LocalPostgres::start(&folder.path().join("postgres")).unwrap_or_else(|error| panic!("{error}"));
        let kafka = LocalKafka::start_with(&folder.path().join("kafka"), Some(brokers), tuning)
            .unwrap_or_else(|error| panic!("{error}"));
        let (brokers, postgres_url) = (kafka.address().to_owned(), postgres.url().to_owned());
        Arc::new(Self { kafka: Mutex::new(kafka), postgres: Mutex::new(postgres), brokers, postgres_url, folder })
    }
}
