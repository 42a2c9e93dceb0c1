//! `POST /v1/query`.

use std::sync::Arc;

use axum::Extension;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use futures::TryStreamExt;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_access::Right;
use tidemark_http::{Caller, Problem};
use tidemark_lake::{Joins, SqlError, explain, is_out_of_memory, is_unavailable, sql_runtime};
use tidemark_values::grouped;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::answer::{Answer, Form};
use crate::{Console, Limits, Settings};

const SHAPE: &str = r#"send JSON like {"sql": "SELECT * FROM shop.orders WHERE store = $1", "params": ["Rome"]}"#;

#[derive(Deserialize, JsonSchema)]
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

enum Failure {
    Sql(SqlError),
    Other(Problem),
}

pub(crate) async fn query(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, Problem> {
    if let Some(first) =
        console.pipelines.first().filter(|_| console.pipelines.iter().all(|it| !caller.may(Right::Read, &it.name)))
    {
        caller.require(Right::Read, &first.name)?;
    }
    let body = body.map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
    let query: Query =
        serde_json::from_slice(&body).map_err(|error| Problem::bad_request(format!("{error}; {SHAPE}")))?;
    let form = query.format.unwrap_or_else(|| Form::accepted(&headers));

    let patience = console.settings.limits.deadline;
    let deadline = Instant::now() + patience;
    let turn = console.turn(deadline).await?;
    // It ends at the deadline, or when the caller hangs up, and keeps its turn until it has.
    let work = AbortOnDropHandle::new(sql_runtime().spawn(async move {
        let _turn = turn;
        console.answer(&caller, &query, form).await
    }));
    let overdue = format!("the query took over {patience:?}; have it read less, or raise --query-timeout");
    let outcome = timeout_at(deadline, work).await.map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, overdue))?;
    outcome
        .map_err(|_| Problem::internal("the query has met a bug in Tidemark or DataFusion; the log has the details"))?
}

impl Console {
    pub(crate) async fn turn(&self, deadline: Instant) -> Result<OwnedSemaphorePermit, Problem> {
        let turn = timeout_at(deadline, Arc::clone(&self.turns).acquire_owned()).await.ok().and_then(Result::ok);
        turn.ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many queries are under way"))
    }

    async fn answer(&self, caller: &Caller, query: &Query, form: Form) -> Result<Response, Problem> {
        let (Settings { lake, limits, .. }, mut tables) = (&self.settings, Vec::new());
        for joins in [Joins::Hashing, Joins::Merging] {
            let attempt = async {
                let session = lake.session(&query.pipeline, Some((&limits.allowance, joins)))?;
                tables = session.show_tables(None, |pipeline, table| self.is_visible(caller, pipeline, table)).await?;
                gather(session.run_guarded(&query.sql, &query.params).await?, query.limit, form, limits).await
            };
            match attempt.await {
                Ok(response) => return Ok(response),
                Err(Failure::Other(problem)) => return Err(problem),
                Err(Failure::Sql(error)) if is_out_of_memory(&error) => {}
                Err(Failure::Sql(error)) if is_unavailable(&error) => {
                    return Err(Problem::unavailable(explain(&error)));
                }
                Err(Failure::Sql(error)) => {
                    return Err(Problem::bad_request(tidemark_lake::explain_among(&error, &tables)));
                }
            }
        }
        Err(too_large("the query does not fit in memory; have it keep less, or raise --query-memory".to_owned()))
    }
}

async fn gather(
    mut all: tidemark_lake::Rows,
    limit: Option<usize>,
    form: Form,
    limits: &Limits,
) -> Result<Response, Failure> {
    let (mut answer, mut room) = (Answer::new(form, &all.schema())?, limits.rows.min(limit.unwrap_or(usize::MAX)));
    while let Some(rows) = all.try_next().await? {
        let is_truncated = rows.num_rows() > room;
        if is_truncated && limit.is_none() {
            let cap = grouped(limits.rows as u64);
            let detail =
                format!("the result has over {cap} rows; ask for fewer, send a `limit`, or raise --query-rows");
            return Err(Failure::Other(too_large(detail)));
        }
        let rows = rows.slice(0, rows.num_rows().min(room));
        room -= rows.num_rows();
        if answer.add(&rows)? > limits.allowance.memory {
            return Err(Failure::Other(too_large("the result is larger than --query-memory; ask for less".to_owned())));
        }
        if is_truncated {
            return Ok(answer.finish(true)?);
        }
    }
    Ok(answer.finish(false)?)
}

fn too_large(detail: String) -> Problem {
    Problem::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
}

impl<E: Into<SqlError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Sql(error.into())
    }
}
