//! The routes under `/v1/learn`.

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
use tidemark_models::{ModelError, Served, Trained};
use tidemark_types::nearest;
use tokio::sync::{Mutex, Semaphore, watch};

use crate::Console;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// For a newer version, before the one in memory answers.
const PATIENCE: Duration = Duration::from_millis(200);
const DEFAULT_RECOMMENDATIONS: usize = 10;

type Names = Result<Path<(String, String)>, PathRejection>;
type Reply = Result<Json<Value>, Problem>;

/// It is read from the lake when it is first asked for, and looked at again only while it is in use.
pub(crate) struct Learner {
    product: Arc<Product>,
    /// With the time of the last look.
    served: Mutex<(Served, Option<Instant>)>,
    latest: watch::Sender<Option<Arc<Trained>>>,
}

#[derive(Deserialize)]
pub(crate) struct Wish {
    user: String,
    n: Option<usize>,
    /// Waits for the newest version, and does not answer from the one in memory meanwhile.
    #[serde(default)]
    newest: bool,
}

pub(crate) async fn describe(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: Names,
) -> Reply {
    Ok(Json(console.learner(&caller, names)?.latest(false).await?.describe()))
}

pub(crate) async fn predict(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: Names,
    body: Result<Bytes, BytesRejection>,
) -> Reply {
    let trained = console.learner(&caller, names)?.latest(false).await?;
    let body = body.map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
    let hint = "send a JSON object with the features, or a list of them";
    let asked: Value =
        serde_json::from_slice(&body).map_err(|error| Problem::bad_request(format!("{error}; {hint}")))?;
    answer(move || trained.predict(&asked)).await
}

pub(crate) async fn recommend(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    names: Names,
    wish: Result<Query<Wish>, QueryRejection>,
) -> Reply {
    let learner = console.learner(&caller, names)?;
    let Query(Wish { user, n, newest }) =
        wish.map_err(|error| Problem::bad_request(format!("{error}; ask like ?user=7&n=10")))?;
    let trained = learner.latest(newest).await?;
    answer(move || trained.recommend(&user, n.unwrap_or(DEFAULT_RECOMMENDATIONS))).await
}

async fn answer(work: impl FnOnce() -> Result<Value, ModelError> + Send + 'static) -> Reply {
    // Models compute on the same threads, and must not queue behind every request that is open.
    static TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(sql_runtime().metrics().num_workers()));
    let turn = TURNS.acquire().await.map_err(Problem::internal)?;
    let computed = sql_runtime().spawn(async move {
        let _turn = turn;
        work()
    });
    computed.await.map_err(Problem::internal)?.map(Json).map_err(Problem::bad_request)
}

impl Console {
    fn learner(&self, caller: &Caller, names: Names) -> Result<&Arc<Learner>, Problem> {
        let Path((pipeline, name)) = names.map_err(Problem::bad_request)?;
        caller.require(Right::Read, &pipeline)?;
        let is_visible = |it: &&Arc<Learner>| {
            it.product.table.namespace == pipeline && caller.may_read(&pipeline, &it.product.audience)
        };
        let Some(learner) = self.learners.get(&format!("{pipeline}.{name}")).filter(is_visible) else {
            let mut known =
                Vec::from_iter(self.learners.values().filter(is_visible).map(|it| it.product.table.name.as_str()));
            known.sort_unstable();
            return Err(Problem::not_found(format!("`{pipeline}` has no learner `{name}`; {}", nearest(&name, known))));
        };
        Ok(learner)
    }
}

impl Learner {
    pub fn new(product: &Arc<Product>, lake: &Lake) -> Arc<Self> {
        let served = Mutex::new((Served::new(lake, &product.table), None));
        Arc::new(Self { product: Arc::clone(product), served, latest: watch::Sender::new(None) })
    }

    /// Unless the caller `waits`, the version in memory answers while a large one is loaded or the lake cannot be read.
    async fn latest(self: &Arc<Self>, waits: bool) -> Result<Arc<Trained>, Problem> {
        if waits || self.latest.borrow().is_none() {
            sql_runtime()
                .spawn(Arc::clone(self).look(true))
                .await
                .map_err(Problem::internal)?
                .map_err(Problem::unavailable)?;
        } else if self.served.try_lock().is_ok_and(|served| is_stale(served.1)) {
            let looked = tokio::time::timeout(PATIENCE, sql_runtime().spawn(Arc::clone(self).look(false))).await;
            if let Ok(Ok(Err(error))) = looked {
                tracing::warn!(learner = %self.product.table, "answering from the version in memory: {error}");
            }
        }
        let untrained = || {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("{} has not been trained yet", self.product.table))
        };
        self.latest.borrow().clone().ok_or_else(untrained)
    }

    async fn look(self: Arc<Self>, in_any_case: bool) -> Result<(), ModelError> {
        let (served, looked) = &mut *self.served.lock().await;
        if in_any_case || is_stale(*looked) {
            let latest = served.refresh().await;
            *looked = Some(Instant::now());
            self.latest.send_replace(latest?);
        }
        Ok(())
    }
}

fn is_stale(looked: Option<Instant>) -> bool {
    looked.is_none_or(|at| at.elapsed() >= LOOK_EVERY)
}
