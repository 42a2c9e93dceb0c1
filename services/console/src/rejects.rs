//! `tidemark rejects`, for the pages.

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
use tidemark_rejects::{History, Rejects, RejectsError, Replay, Selection};
use tidemark_schema::{Receipt, TableKind};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::Settings;
use crate::view::{Options, View};

const REASONS_SHOWN: usize = 100;
const ROWS_SHOWN: usize = 100;
const MAX_RECEIPT_BYTES: usize = 16 << 20;

struct Failure(Problem);

pub(crate) async fn reasons(view: View, Options(selection): Options<Selection>) -> Result<Json<Value>, Problem> {
    look(view, selection, |_, rejects, history| {
        let mut reasons = rejects.reasons(history)?;
        let total: u64 = reasons.iter().map(|reason| reason.count).sum();
        reasons.truncate(REASONS_SHOWN);
        Ok(Json(json!({"total": total, "reasons": reasons})))
    })
    .await
}

pub(crate) async fn rows(view: View, Options(selection): Options<Selection>) -> Result<Json<Vec<Value>>, Problem> {
    look(view, selection, |_, rejects, history| {
        let mut rows = Vec::new();
        rejects.each(history, |reject| {
            rows.extend((rows.len() < ROWS_SHOWN).then(|| json!(reject)));
            Ok(())
        })?;
        Ok(Json(rows))
    })
    .await
}

pub(crate) async fn export(view: View, Options(selection): Options<Selection>) -> Result<Response, Problem> {
    look(view, selection, |view, rejects, history| {
        // A slice refuses what does not fit, and its untouched pages cost nothing.
        let mut text = vec![0; view.console.settings.limits.allowance.memory];
        let mut room = &mut text[..];
        let written = rejects.export(history, &mut room);
        let unused = room.len();
        if unused == 0 {
            let detail = "the rejects are larger than --query-memory; use `tidemark rejects export`";
            return Err(Failure(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, detail)));
        }
        written?;
        text.truncate(text.len() - unused);
        Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], text).into_response())
    })
    .await
}

/// The body is a mended export, or empty.
pub(crate) async fn replay(
    view: View,
    Options(selection): Options<Selection>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Json<Value>, Problem> {
    view.caller.require(Right::Admin, &view.pipeline().name)?;
    let body = body.map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
    let server = Handle::current();
    with_rejects(view, selection, move |view, rejects| {
        rejects.check_replayable()?;
        let options = Replay::options(&view.console.settings.limits.allowance.spill_folder);
        let repaired =
            (!body.is_empty()).then(|| rejects.read_mended(&Vec::from(body).into(), &options)).transpose()?;
        let history = rejects.catch_up(Some(view.console.cluster().map_err(Failure)?))?;
        let mut replay = rejects.replay(&history, repaired.as_ref(), &options)?;
        let (left_out, mut receipts) = (std::mem::take(&mut replay.left_out), Vec::new());
        let load =
            |input: &Input, key: &str| server.block_on(post(view, rejects, &headers, input, key)).map_err(Failure);
        replay.send(load, |receipt| receipts.push(receipt))?;
        Ok(Json(json!({"receipts": receipts, "left_out": left_out})))
    })
    .await
}

/// With the caller's own key, which an ingest in another process checks again.
async fn post(
    view: &View,
    of: &Rejects<'_>,
    headers: &HeaderMap,
    input: &Input,
    key: &str,
) -> Result<Receipt, Problem> {
    let mut rows = Vec::new();
    std::io::copy(&mut input.clone(), &mut rows).map_err(Problem::internal)?;
    let request = Request::post(format!("/v1/ingest/{}/{}?as=replay", of.pipeline.name, of.stream.table.name));
    let request = request.header("idempotency-key", key).extension(view.caller.clone());
    let keys = headers.iter().filter(|(name, _)| ["authorization", "x-api-key"].contains(&name.as_str()));
    let request = keys.fold(request, |request, (name, value)| request.header(name, value));
    let Ok(response) =
        view.console.settings.ingest.clone().call(request.body(Body::from(rows)).map_err(Problem::internal)?).await;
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

/// As the lake has them now, and within a query's deadline.
async fn look<T: Send + 'static>(
    view: View,
    selection: Selection,
    work: impl FnOnce(&View, &Rejects<'_>, &History) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Problem> {
    let patience = view.console.settings.limits.deadline;
    let looked = with_rejects(view, selection, |view, rejects| {
        work(view, rejects, &History::in_topic(rejects, view.console.cluster().map_err(Failure)?)?)
    });
    let overdue =
        format!("reading the rejects took over {patience:?}; use `tidemark rejects`, or raise --query-timeout");
    timeout(patience, looked).await.map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, overdue))?
}

/// It has a query's turn and memory. Dropping it ends the reading, but not a replay that has begun to send.
async fn with_rejects<T: Send + 'static>(
    view: View,
    selection: Selection,
    work: impl FnOnce(&View, &Rejects<'_>) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Problem> {
    let name = &view.named("stream", |it| it.table.kind == TableKind::Stream)?.table.name;
    let stream = Arc::clone(view.pipeline().stream(name).ok_or_else(|| Problem::internal("the stream is gone"))?);
    let turn = view.console.turn(Instant::now() + view.console.settings.limits.deadline).await?;
    let cancelled = CancellationToken::new();
    let _until_dropped = cancelled.clone().drop_guard();
    let done = sql_runtime().spawn_blocking(move || {
        let (_turn, Settings { lake, limits, .. }, runtime) = (turn, &view.console.settings, sql_runtime().handle());
        let (pipeline, bounds) = (view.pipeline(), Some((&limits.allowance, &cancelled)));
        work(&view, &Rejects { pipeline, stream: &stream, lake, selection: &selection, runtime, bounds })
    });
    done.await.map_err(Problem::internal)?.map_err(|Failure(problem)| problem)
}

impl From<RejectsError> for Failure {
    fn from(error: RejectsError) -> Self {
        Self(match error {
            RejectsError::NoLake(_) | RejectsError::Repaired { .. } | RejectsError::Read(_) => {
                Problem::bad_request(error)
            }
            _ => Problem::unavailable(error),
        })
    }
}
