//! The web pages, which are built into the binary. They hold no data, so they need no key: their scripts ask for one.

use std::sync::LazyLock;

use axum::Router;
use axum::extract::Path;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use include_dir::{Dir, include_dir};
use tidemark_http::Problem;

static FILES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/web");
/// The source of plotly.js, which `build.rs` finds.
static PLOTLY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/plotly.js"));
static PLOTLY_ETAG: LazyLock<String> = LazyLock::new(|| etag_of(PLOTLY));

/// The content security policy. The hash is that of an empty style sheet, to which plotly.js adds its rules.
const POLICY: &str = "default-src 'none'; script-src 'self'; \
                      style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; img-src 'self' data:; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn pages() -> Router {
    // Every page is the same `index.html`, whose script picks the content by the URL.
    let shell = get(async |headers: HeaderMap| file("index.html", &headers));
    let pages = ["/", "/console", "/console/", "/console/{page}", "/console/{page}/", "/console/{page}/{a}/{b}"];
    let routes = pages.into_iter().fold(Router::new(), |routes, page| routes.route(page, shell.clone()));
    routes.route(
        "/console/files/{*name}",
        get(async |Path(name): Path<String>, headers: HeaderMap| file(&name, &headers)),
    )
}

fn file(name: &str, request: &HeaderMap) -> Result<Response, Problem> {
    let (content, etag) = match FILES.get_file(name) {
        Some(file) => (file.contents(), etag_of(file.contents())),
        None if name == "plotly.js" => (PLOTLY, PLOTLY_ETAG.clone()),
        None => return Err(Problem::not_found("the console has no such file")),
    };
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    let is_cached = request.get(header::IF_NONE_MATCH).is_some_and(|cached| *cached == *etag);
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        // A browser asks each time, so an upgrade never mixes old scripts with new.
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &etag),
    ];
    Ok(if is_cached { (StatusCode::NOT_MODIFIED, headers).into_response() } else { (headers, content).into_response() })
}

fn etag_of(content: &[u8]) -> String {
    format!("\"{}\"", &blake3::hash(content).to_hex()[..16])
}

/// Adds the headers for responses that hold data: no cache may store them, and no browser may guess that they are HTML.
pub(crate) async fn keep_private(mut response: Response) -> Response {
    let headers = [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
