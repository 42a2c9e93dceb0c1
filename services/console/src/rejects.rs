//! The routes that let the pages do what `tidemark rejects` does: list, export and replay a stream's rejects.

use std::sync::Arc;

use axum::Json;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::Request;
use axum::extract::rejection::BytesRejection;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tidemark_access::Right;
use tidemark_delta::sql_runtime;
use tidemark_files::Input;
use tidemark_http::Problem;
use tidemark_rejects::{LoadHistory, Rejects, RejectsError, Replay, Selection};
use tidemark_schema::{Receipt, TableKind};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::Settings;
use crate::view::{QueryParams, View};

const REASONS_SHOWN: usize = 100;
const ROWS_SHOWN: usize = 100;
const MAX_RECEIPT_BYTES: usize = 16 << 20;

/// A [`Problem`] that the errors of the `rejects` crate convert into.
struct RouteError(Problem);

pub(crate) async fn reasons(
    view: View,
    QueryParams(selection): QueryParams<Selection>,
) -> Result<Json<Value>, Problem> {
    read_rejects(view, selection, |_, rejects, history| {
        let mut reasons = rejects.reasons(history)?;
        let total: u64 = reasons.iter().map(|reason| reason.count).sum();
        reasons.truncate(REASONS_SHOWN);
        Ok(Json(json!({"total": total, "reasons": reasons})))
    })
    .await
}

pub(crate) async fn rows(
    view: View,
    QueryParams(selection): QueryParams<Selection>,
) -> Result<Json<Vec<Value>>, Problem> {
    read_rejects(view, selection, |_, rejects, history| {
        let mut rows = Vec::new();
        rejects.each(history, |reject| {
            if rows.len() < ROWS_SHOWN {
                rows.push(json!(reject));
            }
            Ok(())
        })?;
        Ok(Json(rows))
    })
    .await
}

pub(crate) async fn export(view: View, QueryParams(selection): QueryParams<Selection>) -> Result<Response, Problem> {
    read_rejects(view, selection, |view, rejects, history| {
        // Writing to a slice fails once it is full, which bounds the export. The large buffer is cheap, because the
        // system provides zeroed memory only as it is written to.
        let mut text = vec![0; view.console.settings.limits.budget.memory];
        let mut room = &mut text[..];
        let written = rejects.export(history, &mut room);
        let unused = room.len();
        if unused == 0 {
            let detail = "the rejects are larger than --query-memory; use `tidemark rejects export`";
            return Err(RouteError(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, detail)));
        }
        written?;
        text.truncate(text.len() - unused);
        Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], text).into_response())
    })
    .await
}

/// Loads the selected rejects again. The body is an export that the user has repaired; if it is empty, the rows are
/// replayed as they were.
pub(crate) async fn replay(
    view: View,
    QueryParams(selection): QueryParams<Selection>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Json<Value>, Problem> {
    view.caller.require(Right::Admin, &view.pipeline().name)?;
    let body = body.map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?;
    let server_runtime = Handle::current();
    with_rejects(view, selection, move |view, rejects| {
        rejects.check_replayable()?;
        let options = Replay::options(&view.console.settings.limits.budget.spill_folder);
        let repaired =
            if body.is_empty() { None } else { Some(rejects.read_repaired(&Vec::from(body).into(), &options)?) };
        let history = rejects.catch_up(Some(view.console.cluster().map_err(RouteError)?))?;
        let mut replay = rejects.replay(&history, repaired.as_ref(), &options)?;
        let left_out = std::mem::take(&mut replay.left_out);
        let mut receipts = Vec::new();
        let load = |input: &Input, key: &str| {
            server_runtime.block_on(post_to_ingest(view, rejects, &headers, input, key)).map_err(RouteError)
        };
        replay.send(load, |receipt| receipts.push(receipt))?;
        Ok(Json(json!({"receipts": receipts, "left_out": left_out})))
    })
    .await
}

/// Sends rows to ingest with the caller's own API key, which an ingest in another process checks again.
async fn post_to_ingest(
    view: &View,
    rejects: &Rejects<'_>,
    headers: &HeaderMap,
    input: &Input,
    idempotency_key: &str,
) -> Result<Receipt, Problem> {
    let mut rows = Vec::new();
    std::io::copy(&mut input.clone(), &mut rows).map_err(Problem::internal)?;
    let request =
        Request::post(format!("/v1/ingest/{}/{}?as=replay", rejects.pipeline.name, rejects.stream.table.name));
    let request = request.header("idempotency-key", idempotency_key).extension(view.caller.clone());
    let credentials = headers.iter().filter(|(name, _)| ["authorization", "x-api-key"].contains(&name.as_str()));
    let request = credentials.fold(request, |request, (name, value)| request.header(name, value));
    let request = request.body(Body::from(rows)).map_err(Problem::internal)?;
    let Ok(response) = view.console.settings.ingest.clone().call(request).await;
    let status = response.status();
    let answer = to_bytes(response.into_body(), MAX_RECEIPT_BYTES).await.map_err(Problem::unavailable)?;
    serde_json::from_slice(&answer).map_err(|_| match status {
        StatusCode::CONFLICT => Problem::new(status, "another replay of this stream came between; try again"),
        _ => {
            let problem: Value = serde_json::from_slice(&answer).unwrap_or_default();
            let status = if status.is_success() { StatusCode::BAD_GATEWAY } else { status };
            Problem::new(status, problem["detail"].as_str().unwrap_or("ingest's answer is no receipt"))
        }
    })
}

/// Runs `work` on the rejects as the lake has them now, within a query's deadline.
async fn read_rejects<T: Send + 'static>(
    view: View,
    selection: Selection,
    work: impl FnOnce(&View, &Rejects<'_>, &LoadHistory) -> Result<T, RouteError> + Send + 'static,
) -> Result<T, Problem> {
    let query_timeout = view.console.settings.limits.deadline;
    let reading = with_rejects(view, selection, |view, rejects| {
        let cluster = view.console.cluster().map_err(RouteError)?;
        work(view, rejects, &LoadHistory::in_topic(rejects, cluster)?)
    });
    let timeout_detail =
        format!("reading the rejects took over {query_timeout:?}; use `tidemark rejects`, or raise --query-timeout");
    timeout(query_timeout, reading).await.map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, timeout_detail))?
}

/// Runs `work` on a blocking thread, where it counts as one of the queries that may run at once, and has a query's
/// memory. Dropping the future cancels its reading of the lake, but not a replay that has begun to send.
async fn with_rejects<T: Send + 'static>(
    view: View,
    selection: Selection,
    work: impl FnOnce(&View, &Rejects<'_>) -> Result<T, RouteError> + Send + 'static,
) -> Result<T, Problem> {
    let name = &view.named("stream", |product| product.table.kind == TableKind::Stream)?.table.name;
    let stream = Arc::clone(view.pipeline().stream(name).ok_or_else(|| Problem::internal("the stream is gone"))?);
    let permit = view.console.query_permit(Instant::now() + view.console.settings.limits.deadline).await?;
    let cancelled = CancellationToken::new();
    let _cancel_on_drop = cancelled.clone().drop_guard();
    let done = sql_runtime().spawn_blocking(move || {
        let _permit = permit;
        let Settings { lake, limits, .. } = &view.console.settings;
        let runtime = sql_runtime().handle();
        let pipeline = view.pipeline();
        let bounds = Some((&limits.budget, &cancelled));
        work(&view, &Rejects { pipeline, stream: &stream, lake, selection: &selection, runtime, bounds })
    });
    done.await.map_err(Problem::internal)?.map_err(|RouteError(problem)| problem)
}

impl From<RejectsError> for RouteError {
    fn from(error: RejectsError) -> Self {
        Self(match error {
            RejectsError::NoLake(_) | RejectsError::Repaired { .. } | RejectsError::Read(_) => {
                Problem::bad_request(error)
            }
            _ => Problem::unavailable(error),
        })
    }
}
