use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

/// A web server on loopback, which stops when it is dropped.
pub struct Publisher {
    pub url: String,
    state: Arc<Mutex<State>>,
    _runtime: Runtime,
}

#[derive(Default)]
struct State {
    /// For a redirect, the text is where it leads.
    pages: HashMap<String, (StatusCode, String)>,
    /// Added to every answer.
    headers: HeaderMap,
    requests: Vec<(u16, HeaderMap)>,
    arrivals: Vec<Instant>,
    /// By path, what was posted and answered with success.
    posted: HashMap<String, Vec<String>>,
}

impl Publisher {
    pub fn start() -> Self {
        let (runtime, state) = (
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let (listener, shared) =
            (runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap(), Arc::clone(&state));
        let url = format!("http://{}", listener.local_addr().unwrap());
        let routes = Router::new().fallback(async move |uri: Uri, headers: HeaderMap, body: String| {
            shared.lock().answer(uri.path(), headers, body)
        });
        runtime.spawn(async { axum::serve(listener, routes).await });
        Self { url, state, _runtime: runtime }
    }

    pub fn put(&self, path: &str, status: u16, text: &str) {
        self.state.lock().pages.insert(path.to_owned(), (StatusCode::from_u16(status).unwrap(), text.to_owned()));
    }

    pub fn set_header(&self, name: &'static str, value: &str) {
        self.state.lock().headers.insert(name, value.parse().unwrap());
    }

    /// The time from the first request to the second, once there have been two.
    pub fn first_pause(&self) -> Option<Duration> {
        self.state.lock().arrivals.first_chunk().map(|[first, second]| *second - *first)
    }

    pub fn posted(&self, path: &str) -> Vec<serde_json::Value> {
        self.state
            .lock()
            .posted
            .get(path)
            .into_iter()
            .flatten()
            .map(|body| serde_json::from_str(body).unwrap())
            .collect()
    }

    /// The status of each answer so far, with the headers of its request.
    pub fn requests(&self) -> Vec<(u16, HeaderMap)> {
        self.state.lock().requests.clone()
    }
}

impl State {
    fn answer(&mut self, path: &str, headers: HeaderMap, body: String) -> Response {
        let (status, text) =
            self.pages.get(path).cloned().unwrap_or((StatusCode::NOT_FOUND, r#"{"error_code": 40403}"#.to_owned()));
        let tag = format!("\"{}\"", blake3::hash(text.as_bytes()));
        let mut response = match headers.get(header::IF_NONE_MATCH) {
            _ if status.is_redirection() => (status, [(header::LOCATION, text)]).into_response(),
            Some(known) if *known == tag => StatusCode::NOT_MODIFIED.into_response(),
            _ => (status, [(header::ETAG, tag)], text).into_response(),
        };
        response.headers_mut().extend(self.headers.clone());
        self.arrivals.push(Instant::now());
        self.posted
            .entry(path.to_owned())
            .or_default()
            .extend((status.is_success() && !body.is_empty()).then_some(body));
        self.requests.push((response.status().as_u16(), headers));
        response
    }
}
