//! The routes under `/v1/learn`, which answer with a trained model's scores, predictions and recommendations.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::Value;
use tidemark_access::Right;
use tidemark_config::Product;
use tidemark_delta::{Lake, sql_runtime};
use tidemark_http::{Caller, Problem};
use tidemark_models::{ModelError, ServedModel, TrainedModel};
use tidemark_types::nearest;
use tokio::sync::{Mutex, Semaphore, watch};

use crate::Console;

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// How long a request waits for a newer version before the version in memory answers.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(200);
const DEFAULT_RECOMMENDATIONS: usize = 10;

type PathNames = Result<Path<(String, String)>, PathRejection>;
type Reply = Result<Json<Value>, Problem>;

/// A served model. It is read from the lake when it is first asked for, and refreshed only while it is in use.
pub(crate) struct Learner {
    product: Arc<Product>,
    /// The model's reader, with the time of its last refresh.
    served: Mutex<(ServedModel, Option<Instant>)>,
    /// The version in memory, which can be read while `served` is locked for a refresh.
    latest: watch::Sender<Option<Arc<TrainedModel>>>,
}

#[derive(Deserialize)]
pub(crate) struct RecommendParams {
    user: String,
    /// How many items to recommend.
    n: Option<usize>,
    /// Waits for the newest version, and does not answer from the version in memory meanwhile.
    #[serde(default)]
    newest: bool,
}

pub(crate) async fn describe(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: PathNames,
) -> Reply {
    Ok(Json(console.learner(&caller, names)?.latest(false).await?.describe()))
}

pub(crate) async fn predict(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: PathNames,
    body: Result<Bytes, BytesRejection>,
) -> Reply {
    let trained = console.learner(&caller, names)?.latest(false).await?;
    let body = body.map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?;
    let hint = "send a JSON object with the features, or a list of them";
    let features: Value =
        serde_json::from_slice(&body).map_err(|error| Problem::bad_request(format!("{error}; {hint}")))?;
    compute_reply(move || trained.predict(&features)).await
}

pub(crate) async fn recommend(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: PathNames,
    params: Result<Query<RecommendParams>, QueryRejection>,
) -> Reply {
    let learner = console.learner(&caller, names)?;
    let Query(RecommendParams { user, n, newest }) =
        params.map_err(|error| Problem::bad_request(format!("{error}; ask like ?user=7&n=10")))?;
    let trained = learner.latest(newest).await?;
    compute_reply(move || trained.recommend(&user, n.unwrap_or(DEFAULT_RECOMMENDATIONS))).await
}

async fn compute_reply(work: impl FnOnce() -> Result<Value, ModelError> + Send + 'static) -> Reply {
    // Under `up`, the pipeline's SQL models run on this runtime too. With one request for each thread at most, their
    // tasks never queue behind a long line of requests.
    static PERMITS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(sql_runtime().metrics().num_workers()));
    let permit = PERMITS.acquire().await.map_err(Problem::internal)?;
    let computed = sql_runtime().spawn(async move {
        let _permit = permit;
        work()
    });
    computed.await.map_err(Problem::internal)?.map(Json).map_err(Problem::bad_request)
}

impl Console {
    fn learner(&self, caller: &Caller, names: PathNames) -> Result<&Arc<Learner>, Problem> {
        let Path((pipeline, name)) = names.map_err(Problem::bad_request)?;
        caller.require(Right::Read, &pipeline)?;
        let is_visible = |learner: &&Arc<Learner>| {
            learner.product.table.namespace == pipeline && caller.may_read(&pipeline, &learner.product.audience)
        };
        let Some(learner) = self.learners.get(&format!("{pipeline}.{name}")).filter(is_visible) else {
            let visible = self.learners.values().filter(is_visible);
            let mut known = Vec::from_iter(visible.map(|learner| learner.product.table.name.as_str()));
            known.sort_unstable();
            return Err(Problem::not_found(format!("`{pipeline}` has no learner `{name}`; {}", nearest(&name, known))));
        };
        Ok(learner)
    }
}

impl Learner {
    pub fn new(product: &Arc<Product>, lake: &Lake) -> Arc<Self> {
        let served = Mutex::new((ServedModel::new(lake, &product.table), None));
        Arc::new(Self { product: Arc::clone(product), served, latest: watch::Sender::new(None) })
    }

    /// Returns the latest trained version. With `needs_newest`, or with no version in memory, it waits for the lake.
    /// Otherwise it waits for [`REFRESH_TIMEOUT`] at most, so the version in memory answers while a large version is
    /// being loaded or the lake cannot be read.
    async fn latest(self: &Arc<Self>, needs_newest: bool) -> Result<Arc<TrainedModel>, Problem> {
        if needs_newest || self.latest.borrow().is_none() {
            let refreshing = sql_runtime().spawn(Arc::clone(self).refresh(true));
            refreshing.await.map_err(Problem::internal)?.map_err(Problem::unavailable)?;
        } else if self.served.try_lock().is_ok_and(|served| is_stale(served.1)) {
            let refreshing = sql_runtime().spawn(Arc::clone(self).refresh(false));
            let outcome = tokio::time::timeout(REFRESH_TIMEOUT, refreshing).await;
            if let Ok(Ok(Err(error))) = outcome {
                tracing::warn!(learner = %self.product.table, "answering from the version in memory: {error}");
            }
        }
        let untrained = || {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("{} has not been trained yet", self.product.table))
        };
        self.latest.borrow().clone().ok_or_else(untrained)
    }

    async fn refresh(self: Arc<Self>, force: bool) -> Result<(), ModelError> {
        let (served, refreshed_at) = &mut *self.served.lock().await;
        if force || is_stale(*refreshed_at) {
            let latest = served.refresh().await;
            *refreshed_at = Some(Instant::now());
            self.latest.send_replace(latest?);
        }
        Ok(())
    }
}

fn is_stale(refreshed_at: Option<Instant>) -> bool {
    refreshed_at.is_none_or(|at| at.elapsed() >= REFRESH_INTERVAL)
}
