//! The service that takes records over HTTP, and from folders, URLs and other topics. A file is spooled, checked whole,
//! and committed to Kafka; only then is it answered, or moved away.

mod body;
mod classifiers;
mod group_commit;
mod guard;
mod identity;
mod loader;
mod meter;
mod openapi;
mod routes;
mod schemas;
mod sources;
mod spool;
mod target;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use loader::Loader;
pub use openapi::openapi;
use parking_lot::Mutex;
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_files::Options;
use tidemark_kafka::{Cluster, KafkaError, Member};
use tidemark_postgres::Database;
use tidemark_schema::{Receipt, Table};
use tidemark_workers::Workers;

pub struct Settings {
    pub max_body_bytes: u64,
    /// How long a body may pause, and how far it may fall behind `min_bytes_per_second`.
    pub client_timeout: Duration,
    pub min_bytes_per_second: u64,
    /// How files are read. The scratch folder is also where bodies wait while they are loaded.
    pub read_options: Options,
    /// The folder that the paths of landing folders are relative to.
    pub data_folder: PathBuf,
    /// Where raw files are kept as they arrived.
    pub lake: Lake,
}

/// The ingest service. Its routes answer 503 until the service has been [started](Self::start).
pub struct Ingest {
    pipelines: Arc<[Pipeline]>,
    settings: Settings,
    started: OnceLock<Started>,
    /// The latest receipts, each with its stream. They cover the moment between the sender getting a receipt and the
    /// catalog having it.
    recent_receipts: Mutex<VecDeque<(Arc<Table>, Receipt)>>,
}

/// The parts of the service that exist only once Kafka has been reached.
struct Started {
    loader: Arc<Loader>,
    cluster: Cluster,
    /// Only for looking up old receipts: loads never wait for Postgres.
    catalog: Option<Database>,
}

impl Ingest {
    pub fn new(pipelines: Arc<[Pipeline]>, settings: Settings) -> Arc<Self> {
        Arc::new(Self { pipelines, settings, started: OnceLock::new(), recent_receipts: Mutex::default() })
    }

    /// The HTTP routes, which must stand behind a [`Gate`](tidemark_http::Gate).
    pub fn routes(self: &Arc<Self>) -> Router {
        routes::router(self)
    }

    /// Starts the group committers and the sources. The topics must already exist.
    pub fn start(
        &self,
        cluster: &Cluster,
        catalog: Option<Database>,
        member: &Member,
        workers: &Workers,
    ) -> Result<(), KafkaError> {
        let loader = Arc::new(Loader::start(&self.pipelines, &self.settings, cluster, member, workers)?);
        for target in loader.targets() {
            cluster.record_replacements(&target.stream.table, workers);
            sources::start(&loader, target, &self.settings, cluster, workers);
        }
        self.started.get_or_init(|| Started { loader, cluster: cluster.clone(), catalog });
        Ok(())
    }
}
