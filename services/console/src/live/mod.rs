//! `GET /v1/live/{pipeline}/{window}`: streams a window's rows and their changes as server-sent events.
//!
//! One consumer keeps a window's rows in a [`RowCache`], in the order in which they last changed. A viewer is only a
//! cursor in that order, and reads on when its connection has room. So nothing is queued for a slow viewer and nobody
//! waits for it: it finds a row's newest revision, and misses the revisions in between.

mod feed;
mod row_cache;
mod viewer;

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
pub(crate) use feed::LiveFeed;
use futures::{StreamExt, stream};
use serde::Deserialize;
use tidemark_http::Problem;
use tidemark_schema::TableKind;
use viewer::Viewer;

use crate::view::{QueryParams, View};

#[derive(Deserialize)]
pub(crate) struct LiveParams {
    /// Only the windows that have not ended, or else the latest.
    #[serde(default)]
    current: bool,
}

pub(crate) async fn watch(
    view: View,
    QueryParams(params): QueryParams<LiveParams>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let window = view.named("window", |product| product.table.kind == TableKind::Window)?;
    let feed = view.console.feeds.get(&window.table.to_string()).ok_or_else(|| Problem::internal("it has no feed"))?;
    view.console.cluster()?;
    let last_seen = headers.get("last-event-id").map(|id| id.to_str().unwrap_or_default());
    let viewer = Viewer::new(Arc::clone(feed), last_seen, params.current);
    let events = stream::unfold(viewer, async |mut viewer| Some((Ok::<_, Infallible>(viewer.next().await), viewer)));
    // A viewer whose key is still valid reconnects, and resumes where it was.
    let end = async move {
        tokio::select! {
            () = view.caller.outdated() => {}
            () = view.console.settings.stop.cancelled() => {}
        }
    };
    let headers = [(header::CONTENT_TYPE.as_str(), "text/event-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(events.take_until(end))).into_response())
}
