//! The service that lets people and programs read: web pages, queries over the lake, live feeds, and the predictions of
//! trained models. It starts to read a topic, a Delta log or a model only when a request asks for it.

mod catalog;
mod demand;
mod learn;
mod live;
mod openapi;
mod pages;
mod pipelines;
mod progress;
mod query;
mod rejects;
mod status;
mod tables;
mod view;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::{get, post};
use catalog::Catalog;
use learn::Learner;
pub use openapi::describe;
pub use pages::pages;
pub use query::{QUERY_WORKER, run_query_worker};
use tidemark_access::Right;
use tidemark_config::Pipeline;
use tidemark_delta::{Lake, QueryBudget};
use tidemark_http::{Caller, Problem};
use tidemark_kafka::Cluster;
use tidemark_postgres::Database;
use tidemark_telemetry::Health;
use tidemark_workers::Workers;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// The limit for an export of rejects that somebody has repaired and sends back.
const MAX_REPAIRED_BYTES: usize = 32 << 20;

pub struct Settings {
    pub lake: Lake,
    pub limits: Limits,
    /// The routes of `POST /v1/ingest/…`, through which rejects are replayed: ingest's own under `up`, and otherwise a
    /// relay to an ingest in another process.
    pub ingest: Router,
    pub health: Health,
    /// Cancelled at shutdown. It ends the live feeds, whose responses never finish and would keep the server from
    /// stopping.
    pub stop: CancellationToken,
}

pub struct Limits {
    /// The budget of one query. Its memory also bounds the answer, which is held until it is whole.
    pub budget: QueryBudget,
    /// How long a query may take, including its wait for a turn.
    pub deadline: Duration,
    /// The most rows in one answer.
    pub rows: usize,
    /// How many queries run at once. The others wait, within their deadline.
    pub at_once: usize,
    /// In bytes, for the rows of one window that is being watched.
    pub live_memory: usize,
}

pub struct Console {
    pipelines: Arc<[Pipeline]>,
    settings: Settings,
    query_permits: Arc<Semaphore>,
    /// The trained models (classifiers and recommenders), by `PIPELINE.NAME`.
    learners: HashMap<String, Arc<Learner>>,
    /// The live feed of each window, by `PIPELINE.NAME`.
    feeds: HashMap<String, Arc<live::LiveFeed>>,
    /// One for each pipeline, in their order.
    pipeline_caches: Vec<PipelineCache>,
    /// Set by `start`, if the console has a Kafka. Queries need only the lake, so the console also serves without
    /// `cluster` and `catalog`.
    cluster: OnceLock<Cluster>,
    catalog: Catalog,
}

/// The cached state of one pipeline, which all its viewers share.
#[derive(Default)]
struct PipelineCache {
    logs: Arc<tables::LogCache>,
    consumers: Arc<progress::ConsumerMonitor>,
    /// What the catalog last said of traffic, failed runs and failing checks.
    recent: status::CachedRecords,
}

impl Console {
    pub fn new(pipelines: Arc<[Pipeline]>, settings: Settings) -> Arc<Self> {
        let Settings { lake, limits, .. } = &settings;
        let learners = pipelines.iter().flat_map(|pipeline| &pipeline.products).filter(|product| product.is_learner());
        let windows = pipelines.iter().flat_map(|pipeline| &pipeline.windows);
        let feeds =
            windows.map(|window| (window.table.to_string(), live::LiveFeed::new(&window.table, limits.live_memory)));
        Arc::new(Self {
            query_permits: Arc::new(Semaphore::new(limits.at_once)),
            learners: learners.map(|product| (product.table.to_string(), Learner::new(product, lake))).collect(),
            feeds: feeds.collect(),
            pipeline_caches: pipelines.iter().map(|_| PipelineCache::default()).collect(),
            cluster: OnceLock::new(),
            catalog: Catalog::default(),
            pipelines,
            settings,
        })
    }

    /// The API routes, which must stand behind a [`Gate`](tidemark_http::Gate).
    pub fn routes(self: &Arc<Self>) -> Router {
        let limit = DefaultBodyLimit::max;
        Router::new()
            .route("/v1/query", post(query::query).layer(limit(MAX_REQUEST_BYTES)))
            .route("/v1/learn/{pipeline}/{name}", get(learn::describe))
            .route("/v1/learn/{pipeline}/{name}/predict", post(learn::predict))
            .route("/v1/learn/{pipeline}/{name}/recommend", get(learn::recommend))
            .route("/v1/live/{pipeline}/{table}", get(live::watch))
            .route("/console/api/pipelines", get(pipelines::pipelines))
            .route("/console/api/{pipeline}/status", get(status::status))
            .route("/console/api/{pipeline}/loads", get(catalog::loads))
            .route("/console/api/{pipeline}/runs", get(catalog::runs))
            .route("/console/api/{pipeline}/tables", get(tables::all))
            .route("/console/api/{pipeline}/tables/{table}/versions", get(tables::versions))
            .route("/console/api/{pipeline}/tables/{table}/partitions", get(catalog::partitions))
            .route("/console/api/{pipeline}/tables/{table}/checks", get(catalog::checks))
            .route("/console/api/{pipeline}/rejects/{table}/reasons", get(rejects::reasons))
            .route("/console/api/{pipeline}/rejects/{table}/rows", get(rejects::rows))
            .route("/console/api/{pipeline}/rejects/{table}/export", get(rejects::export))
            .route(
                "/console/api/{pipeline}/rejects/{table}/replay",
                post(rejects::replay).layer(limit(MAX_REPAIRED_BYTES)),
            )
            .layer(axum::middleware::map_response(pages::keep_private))
            .with_state(Arc::clone(self))
    }

    pub fn start(&self, cluster: Option<Cluster>, database: Option<Database>, workers: &Workers) {
        if let Some(database) = database {
            self.catalog.use_database(database);
        }
        let Some(cluster) = cluster else { return };
        for feed in self.feeds.values() {
            feed.start(&cluster, workers);
        }
        for (pipeline, cache) in self.pipelines.iter().zip(&self.pipeline_caches) {
            cache.consumers.start(pipeline, &cluster, workers);
        }
        self.cluster.get_or_init(|| cluster);
    }

    fn cluster(&self) -> Result<&Cluster, Problem> {
        let cluster = self.cluster.get();
        let cluster =
            cluster.ok_or_else(|| Problem::unavailable("the console has no Kafka yet; see --kafka and /readyz"))?;
        match cluster.outage() {
            Some(outage) => Err(Problem::unavailable(outage)),
            None => Ok(cluster),
        }
    }

    /// Whether the caller may read a table of the lake. A table that is in none of the pipeline files, such as one that
    /// has been removed from its file, has no access rule, so only an admin may read it.
    fn is_visible(&self, caller: &Caller, pipeline: &str, table: &str) -> bool {
        let known = self.pipelines.iter().find(|known| known.name == pipeline);
        match known.and_then(|known| known.product(table)) {
            Some(product) => caller.may_read(pipeline, &product.audience),
            None => caller.may(Right::Admin, pipeline),
        }
    }
}
