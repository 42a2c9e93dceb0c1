//! The HTTP routes: a posted body becomes a load and is answered with its receipt, which can be looked up later.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{DefaultBodyLimit, Path, Query, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use tidemark_access::Right;
use tidemark_catalog::tables;
use tidemark_http::{Caller, Problem};
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::{Timestamp, nearest};

use crate::body::Upload;
use crate::loader::Delivery;
use crate::{Ingest, Started, body};

const MAX_KEY_BYTES: usize = 255;
const RECENT_RECEIPTS: usize = 1024;

/// The query string of an ingest route.
#[derive(Deserialize)]
struct LoadParams {
    #[serde(rename = "as")]
    kind: Option<LoadKind>,
    /// Loads a file even if its content has been loaded before.
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum LoadKind {
    /// A file, as from `tidemark send`, which is recognised by its content if it is sent again.
    File,
    /// Rejects that are loaded again.
    Replay,
}

type IngestState = State<Arc<Ingest>>;

pub fn router(ingest: &Arc<Ingest>) -> Router {
    let mut router = Router::new().route("/v1/ingest/{pipeline}/{stream}", post(load_named));
    for stream in ingest.pipelines.iter().flat_map(|pipeline| &pipeline.streams) {
        if let Some(path) = &stream.http_path {
            let stream = Arc::clone(stream);
            router = router.route(
                path,
                post(async move |State(ingest): IngestState, Extension(caller): Extension<Caller>, request| {
                    caller.require(Right::Ingest, &stream.table.namespace)?;
                    load(&ingest, &caller, &stream, request).await
                }),
            );
        }
    }
    router
        .route("/v1/loads/{id}", get(find_receipt))
        .merge(crate::schemas::router())
        // The `body` module enforces the size limit.
        .layer(DefaultBodyLimit::disable())
        .with_state(Arc::clone(ingest))
}

async fn load_named(
    State(ingest): IngestState,
    Extension(caller): Extension<Caller>,
    names: Result<Path<(String, String)>, PathRejection>,
    request: Request,
) -> Result<Response, Problem> {
    let Path((pipeline, stream)) = names.map_err(Problem::bad_request)?;
    // Checked first, so that a key learns nothing of the pipelines that it has no right to.
    caller.require(Right::Ingest, &pipeline)?;
    let Some(found) = ingest.pipelines.iter().find(|known| known.name == pipeline) else {
        let known = ingest.pipelines.iter().map(|known| known.name.as_str());
        let hint = nearest(&pipeline, known.filter(|known| caller.may(Right::Ingest, known)));
        return Err(Problem::not_found(format!("there is no pipeline `{pipeline}`; {hint}")));
    };
    let Some(found) = found.stream(&stream) else {
        let hint = nearest(&stream, found.streams.iter().map(|known| known.table.name.as_str()));
        return Err(Problem::not_found(format!("the pipeline `{pipeline}` has no stream `{stream}`; {hint}")));
    };
    load(&ingest, &caller, found, request).await
}

async fn load(ingest: &Ingest, caller: &Caller, stream: &Arc<Stream>, request: Request) -> Result<Response, Problem> {
    let Query(LoadParams { kind, force }) =
        Query::try_from_uri(request.uri()).map_err(|error| Problem::bad_request(error.body_text()))?;
    let source = match kind {
        None => LoadSource::Http,
        Some(LoadKind::File) => LoadSource::Send,
        Some(LoadKind::Replay) => {
            caller.require(Right::Admin, &stream.table.namespace)?;
            LoadSource::Replay
        }
    };
    let loader = &started(ingest)?.loader;
    let key = idempotency_key(request.headers())?;
    let target = loader.target(stream)?;
    loader.check_available(target)?;
    let Upload { content, file_name } = body::receive(request, &ingest.settings).await?;
    let delivery = Delivery { content, file_name, source, key, force, arrived: Timestamp::now() };
    let receipt = loader.load(target, delivery).await?;

    let mut recent_receipts = ingest.recent_receipts.lock();
    recent_receipts.truncate(RECENT_RECEIPTS - 1);
    // `duplicate` describes this request, and not the load that a later look-up asks about.
    recent_receipts.push_front((Arc::clone(&stream.table), Receipt { duplicate: false, ..receipt.clone() }));
    let status = if receipt.status == Status::Loaded { StatusCode::OK } else { StatusCode::UNPROCESSABLE_ENTITY };
    Ok((status, Json(receipt)).into_response())
}

/// Returns a load's receipt. A receipt quotes rejects, so the caller must have the right to load into the pipeline or
/// to read the stream.
async fn find_receipt(
    State(ingest): IngestState,
    Extension(caller): Extension<Caller>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let Path(id) = id.map_err(Problem::bad_request)?;
    let unknown = || Problem::not_found(format!("there is no load `{id}`"));
    let id = uuid::Uuid::try_parse(&id).map_err(|_| unknown())?.to_string();
    let authorize = |pipeline: &str, stream: &str| {
        let product =
            ingest.pipelines.iter().find(|known| known.name == pipeline).and_then(|known| known.product(stream));
        if caller.may(Right::Ingest, pipeline)
            || product.is_some_and(|product| caller.may_read(pipeline, &product.audience))
        {
            return Ok(());
        }
        caller.require(Right::Read, pipeline)?;
        Err(Problem::forbidden("the key is not in the groups that may read this load's stream"))
    };
    if let Some((stream, receipt)) = ingest.recent_receipts.lock().iter().find(|(_, receipt)| receipt.load_id == id) {
        authorize(&stream.namespace, &stream.name)?;
        return Ok(Json(receipt).into_response());
    }
    let database = started(&ingest)?.catalog.as_ref().ok_or_else(unknown)?;
    let client = database.connect().await.map_err(Problem::unavailable)?;
    let [pipeline, stream, receipt] =
        tables::receipt(&client, &id).await.map_err(Problem::unavailable)?.ok_or_else(unknown)?;
    authorize(&pipeline, &stream)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], receipt).into_response())
}

pub fn started(ingest: &Ingest) -> Result<&Started, Problem> {
    ingest
        .started
        .get()
        .ok_or_else(|| Problem::unavailable("Tidemark is starting and has not reached Kafka yet; see /readyz"))
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<Vec<u8>>, Problem> {
    match headers.get("idempotency-key").map(|key| key.as_bytes()) {
        Some(key) if key.is_empty() || key.len() > MAX_KEY_BYTES => {
            Err(Problem::bad_request(format!("an Idempotency-Key has 1 to {MAX_KEY_BYTES} bytes")))
        }
        key => Ok(key.map(Vec::from)),
    }
}
