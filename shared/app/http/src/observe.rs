//! The metrics of the server.

use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{self, Next};
use tidemark_telemetry::metrics;

/// Counts and times requests by the pattern of their route, such as `/v1/loads/{id}`. With the path itself as the
/// label, clients could create any number of series.
pub(crate) fn with_metrics(routes: Router) -> Router {
    routes.layer(middleware::from_fn(async |request: Request, next: Next| {
        let route = request.extensions().get::<MatchedPath>().cloned();
        let started = Instant::now();
        let response = next.run(request).await;
        let route = route.as_ref().map_or("other", MatchedPath::as_str);
        metrics::HTTP_REQUESTS.with_label_values(&[route, response.status().as_str()]).inc();
        metrics::HTTP_DURATION.with_label_values(&[route]).observe(started.elapsed().as_secs_f64());
        response
    }))
}

/// Counts as one open connection in the metrics until it is dropped.
pub(crate) struct OpenConnection(());

impl OpenConnection {
    pub fn new() -> Self {
        metrics::HTTP_CONNECTIONS.inc();
        Self(())
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        metrics::HTTP_CONNECTIONS.dec();
    }
}
