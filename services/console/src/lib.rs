//! The service that lets people and programs read: queries over the lake, and what has been learned from it.

mod answer;
mod learn;
mod openapi;
mod query;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::{get, post};
use learn::Learner;
pub use openapi::describe;
use tidemark_access::Right;
use tidemark_http::Caller;
use tidemark_lake::{Allowance, Lake};
use tidemark_pipeline::Pipeline;
use tokio::sync::Semaphore;

const MAX_REQUEST_BYTES: usize = 64 << 10;

/// What one query may take.
pub struct Limits {
    /// Its memory also bounds the answer, which is held until it is whole.
    pub allowance: Allowance,
    pub deadline: Duration,
    pub rows: usize,
    /// How many run at once. The others wait, within their deadline.
    pub at_once: usize,
}

pub struct Console {
    pipelines: Arc<[Pipeline]>,
    lake: Lake,
    limits: Limits,
    turns: Arc<Semaphore>,
    /// By `PIPELINE.NAME`.
    learners: HashMap<String, Arc<Learner>>,
}

impl Console {
    pub fn new(pipelines: Arc<[Pipeline]>, lake: Lake, limits: Limits) -> Self {
        let learners = pipelines.iter().flat_map(|pipeline| &pipeline.products).filter(|product| product.is_learner());
        let learners = learners.map(|product| (product.table.to_string(), Learner::new(product, &lake))).collect();
        Self { pipelines, lake, turns: Arc::new(Semaphore::new(limits.at_once)), limits, learners }
    }

    /// They must stand behind a [`Gate`](tidemark_http::Gate).
    pub fn routes(self) -> Router {
        let limit = DefaultBodyLimit::max(MAX_REQUEST_BYTES);
        Router::new()
            .route("/v1/query", post(query::query).layer(limit))
            .route("/v1/learn/{pipeline}/{name}", get(learn::describe))
            .route("/v1/learn/{pipeline}/{name}/predict", post(learn::predict))
            .route("/v1/learn/{pipeline}/{name}/recommend", get(learn::recommend))
            .with_state(Arc::new(self))
    }

    /// Nothing says who may read a table that is in none of the pipeline files, so only an admin may.
    fn is_visible(&self, caller: &Caller, pipeline: &str, table: &str) -> bool {
        match self.pipelines.iter().find(|known| known.name == pipeline).and_then(|known| known.product(table)) {
            Some(product) => caller.may_read(pipeline, &product.audience),
            None => caller.may(Right::Admin, pipeline),
        }
    }
}
