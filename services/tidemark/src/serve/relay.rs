//! For a console that runs apart from ingest: forwards the uploads of its pages to ingest, since a page may only talk
//! to its own origin. The console has no API key of its own, so it passes on the caller's, which ingest checks again.

use std::path::{Path as FilePath, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use anyhow::Result;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;
use reqwest::Url;
use tidemark_access::Right;
use tidemark_http::{Caller, Problem};

use crate::cli::ConsoleArgs;
use crate::{client, instance, ready};

const FORWARDED_HEADERS: [&str; 6] =
    ["authorization", "x-api-key", "content-type", "content-encoding", "idempotency-key", "x-file-name"];

struct Relay {
    http: reqwest::Client,
    address: Option<Url>,
    data: PathBuf,
}

/// Makes a request body `Sync`, as reqwest requires.
struct SyncBody(Mutex<Body>);

pub fn routes(args: &ConsoleArgs, data: &FilePath) -> Result<Router> {
    // A redirect or a proxy could send the caller's API key to another server.
    let mut http = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy();
    if let Some(file) = &args.ingest_ca {
        http = http.tls_certs_only(client::authorities(file)?);
    }
    let http = http.connect_timeout(client::CONNECT_TIMEOUT).build()?;
    let relay = Arc::new(Relay { http, address: args.ingest.clone(), data: data.to_owned() });
    Ok(Router::new().route("/v1/ingest/{pipeline}/{stream}", post(forward)).with_state(relay))
}

async fn forward(
    State(relay): State<Arc<Relay>>,
    Extension(caller): Extension<Caller>,
    names: Result<Path<(String, String)>, PathRejection>,
    request: Request,
) -> Result<Response, Problem> {
    let Path((pipeline, stream)) = names.map_err(Problem::bad_request)?;
    caller.require(Right::Ingest, &pipeline)?;
    let route = relay.address().and_then(|base| client::ingest_route(base, &pipeline, &stream));
    let mut route = route.ok_or_else(|| Problem::unavailable("the console finds no ingest; name it with --ingest"))?;
    route.set_query(request.uri().query());
    let (parts, body) = request.into_parts();
    let headers = parts.headers.iter().filter(|(name, _)| FORWARDED_HEADERS.contains(&name.as_str()));
    let request = headers.fold(relay.http.post(route), |request, (name, value)| request.header(name, value));
    let unreachable = |error: reqwest::Error| {
        Problem::unavailable(format!("ingest cannot be reached: {}", anyhow::anyhow!(error.without_url()).root_cause()))
    };
    let response = request.body(reqwest::Body::wrap(SyncBody(Mutex::new(body)))).send().await.map_err(unreachable)?;
    let kept = [header::CONTENT_TYPE, header::RETRY_AFTER];
    let headers = kept.into_iter().filter_map(|name| response.headers().get(&name).cloned().map(|value| (name, value)));
    let headers = header::HeaderMap::from_iter(headers);
    let status = response.status();
    Ok((status, headers, response.bytes().await.map_err(unreachable)?).into_response())
}

impl Relay {
    fn address(&self) -> Option<Url> {
        self.address.clone().or_else(|| ready::address(&instance::ingest(&self.data)?)?.parse().ok())
    }
}

impl HttpBody for SyncBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(self.get_mut().0.get_mut()).poll_frame(cx)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().size_hint()
    }
}
