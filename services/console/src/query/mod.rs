//! `POST /v1/query`: takes SQL, and answers with its result as JSON, CSV or Arrow.
//!
//! Each query runs in a process of its own. DataFusion cannot be interrupted while it plans, nor inside an operator that
//! never yields, and it counts only part of its memory. A process can always be killed, and takes nothing else with it.

mod answer;
mod limits;
mod process;
mod worker;

use std::sync::Arc;

pub(crate) use answer::Form;
use axum::Extension;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
pub use process::QUERY_WORKER;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tidemark_access::Right;
use tidemark_http::{Caller, Problem};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};
pub use worker::run_query_worker;
use worker::{Job, Outcome};

use crate::{Console, Settings};

pub(crate) const TRUNCATED: &str = "tidemark-truncated";
const USAGE_HINT: &str = r#"send JSON like {"sql": "SELECT * FROM shop.orders WHERE store = $1", "params": ["Rome"]}"#;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Query {
    /// One SELECT. Tables are PIPELINE.TABLE.
    sql: String,
    /// The pipeline whose tables need no prefix.
    #[serde(default)]
    pipeline: String,
    /// A list for $1, $2 and so on, or an object for $name.
    #[serde(default, alias = "parameters")]
    params: serde_json::Value,
    /// By default the Accept header decides, and without one it is json.
    format: Option<Form>,
    /// Cuts the result off after this many rows, and says so. Without it, a result over the server's cap is an error.
    limit: Option<usize>,
}

pub(crate) async fn query(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, Problem> {
    let may_read_any = console.pipelines.iter().any(|pipeline| caller.may(Right::Read, &pipeline.name));
    // A key that may read no pipeline is refused. `require` is certain to fail here, and is called for its standard 403
    // response.
    if !may_read_any && let Some(first) = console.pipelines.first() {
        caller.require(Right::Read, &first.name)?;
    }
    let body = body.map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?;
    let query: Query =
        serde_json::from_slice(&body).map_err(|error| Problem::bad_request(format!("{error}; {USAGE_HINT}")))?;
    let form = query.format.unwrap_or_else(|| Form::accepted(&headers));

    let query_timeout = console.settings.limits.deadline;
    let deadline = Instant::now() + query_timeout;
    let _permit = console.query_permit(deadline).await?;
    let timeout_detail = format!("the query took over {query_timeout:?}; have it read less, or raise --query-timeout");
    // The worker is killed when this future is dropped: at the deadline, or when the caller hangs up.
    let answer = timeout_at(deadline, console.answer(&caller, query, form)).await;
    answer.map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, timeout_detail))?
}

impl Console {
    /// Waits until `deadline` for one of the permits that limit how many queries run at once.
    pub(crate) async fn query_permit(&self, deadline: Instant) -> Result<OwnedSemaphorePermit, Problem> {
        let permit =
            timeout_at(deadline, Arc::clone(&self.query_permits).acquire_owned()).await.ok().and_then(Result::ok);
        permit.ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many queries are under way"))
    }

    async fn answer(&self, caller: &Caller, query: Query, form: Form) -> Result<Response, Problem> {
        let Settings { lake, limits, .. } = &self.settings;
        let mut tables = lake.tables().await.map_err(Problem::unavailable)?;
        for (pipeline, names) in &mut tables {
            names.retain(|table| self.is_visible(caller, pipeline, table));
        }
        let budget = limits.budget.clone();
        let job = Job { query, form, lake: lake.location(), tables, budget, max_rows: limits.rows };
        let (outcome, body) = process::run(job).await.map_err(Problem::internal)?;
        match outcome {
            Outcome::Answered { is_truncated } => {
                let charset = if form == Form::Csv { "; charset=utf-8" } else { "" };
                let headers = [
                    (header::CONTENT_TYPE.as_str(), format!("{}{charset}", form.media_type())),
                    (TRUNCATED, is_truncated.to_string()),
                ];
                Ok((headers, body).into_response())
            }
            Outcome::Invalid(detail) => Err(Problem::bad_request(detail)),
            Outcome::TooLarge(detail) => Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, detail)),
            Outcome::Unavailable(detail) => Err(Problem::unavailable(detail)),
        }
    }
}
