//! Receiving a request's body, whether it is the file itself or a form with the file in it.

use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::{StatusCode, header};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tidemark_http::Problem;

use crate::Settings;
use crate::spool::{Content, Spool};

/// The most bytes that may arrive without any reaching the spool. The form parser keeps in memory whatever is not
/// inside a part, which is the whole body if the declared boundary never appears.
const MAX_UNSPOOLED_BYTES: u64 = 1 << 20;
const MAX_NAME_CHARS: usize = 255;

pub struct Upload {
    pub content: Content,
    pub file_name: Option<String>,
}

/// Enforces the limits on a body's size and speed while it arrives.
struct BodyLimiter {
    /// The most bytes that the body may have.
    limit: u64,
    /// The longest pause between two chunks. The speed is also not checked for this long at the start.
    client_timeout: Duration,
    min_bytes_per_second: u64,
    started: Instant,
    is_form: bool,
    received: AtomicU64,
    /// Bytes received since the last write to the spool.
    unspooled: AtomicU64,
    /// Why the body was stopped. It is kept here because an error that passes through the form parser comes out as a
    /// general one, without its status and message.
    violation: OnceLock<Problem>,
}

pub async fn receive(request: Request, settings: &Settings) -> Result<Upload, Problem> {
    let headers = request.headers();
    let text = |name: &str| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    let limit = settings.max_body_bytes;
    let declared_length = text(header::CONTENT_LENGTH.as_str()).and_then(|length| length.parse::<u64>().ok());
    if declared_length.is_some_and(|length| length > limit) {
        return Err(too_large(limit));
    }
    let content_type = text(header::CONTENT_TYPE.as_str());
    let is_form = content_type.is_some_and(|value| value.to_lowercase().starts_with("multipart/form-data"));
    let header_file_name = text("x-file-name");

    let limiter = Arc::new(BodyLimiter {
        limit,
        client_timeout: settings.client_timeout,
        min_bytes_per_second: settings.min_bytes_per_second,
        started: Instant::now(),
        is_form,
        received: 0.into(),
        unspooled: 0.into(),
        violation: OnceLock::new(),
    });
    let request = request.map(|body| Arc::clone(&limiter).watch(body));
    let upload = if is_form {
        receive_form(request, &limiter, settings).await
    } else {
        let content = limiter.spool(request.into_body().into_data_stream(), settings).await;
        content.map(|content| Upload { content, file_name: None })
    };
    let Upload { content, file_name } =
        upload.map_err(|problem| limiter.violation.get().cloned().unwrap_or(problem))?;
    Ok(Upload { content, file_name: header_file_name.or(file_name).and_then(|name| base_name(&name)) })
}

/// Returns the form's one file, or else its one field.
async fn receive_form(request: Request, limiter: &BodyLimiter, settings: &Settings) -> Result<Upload, Problem> {
    let malformed = |cause: String| Problem::bad_request(format!("the form cannot be read: {cause}"));
    let mut parts = Multipart::from_request(request, &()).await.map_err(|error| malformed(error.body_text()))?;
    let mut file = None;
    let mut last_field = None;
    let mut field_count = 0;
    while let Some(part) = parts.next_field().await.map_err(|error| malformed(error.body_text()))? {
        let file_name = part.file_name().map(str::to_owned);
        if file_name.is_some() && file.is_some() {
            return Err(Problem::bad_request("the form has more than one file; send each in a request of its own"));
        }
        let upload = Upload { content: limiter.spool(part, settings).await?, file_name };
        if upload.file_name.is_some() {
            file = Some(upload);
        } else {
            last_field = Some(upload);
            field_count += 1;
        }
    }
    let upload = if field_count == 1 { file.or(last_field) } else { file };
    upload.ok_or_else(|| Problem::bad_request("the form has no file; send one like `curl -F file=@data.csv`"))
}

impl BodyLimiter {
    /// Wraps `body` in one that fails as soon as a limit is broken.
    fn watch(self: Arc<Self>, body: Body) -> Body {
        Body::from_stream(stream::try_unfold((body.into_data_stream(), self), async |(mut chunks, limiter)| {
            // The form parser buffers all the chunks that are ready before it hands any on. Yielding makes it hand on
            // each chunk as it comes, so that a fast upload does not pile up in memory.
            if limiter.is_form {
                tokio::task::yield_now().await;
            }
            let problem = match tokio::time::timeout(limiter.client_timeout, chunks.next()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(chunk))) => match limiter.count_and_check(chunk.len() as u64) {
                    Ok(()) => return Ok(Some((chunk, (chunks, limiter)))),
                    Err(problem) => problem,
                },
                Ok(Some(Err(cause))) => Problem::bad_request(format!("the body broke off: {cause}")),
                Err(_) => too_slow(format!("nothing arrived for {:?}; see --client-timeout", limiter.client_timeout)),
            };
            limiter.violation.get_or_init(|| problem);
            Err(std::io::Error::other("stopped"))
        }))
    }

    fn count_and_check(&self, bytes: u64) -> Result<(), Problem> {
        let received = self.received.fetch_add(bytes, Relaxed) + bytes;
        if received > self.limit {
            return Err(too_large(self.limit));
        }
        let min_speed = self.min_bytes_per_second;
        let time_counted = self.started.elapsed().saturating_sub(self.client_timeout);
        let required_bytes = time_counted.as_secs_f64() * min_speed as f64;
        if (received as f64) < required_bytes {
            return Err(too_slow(format!("the body arrives at less than {min_speed} bytes a second; see --min-speed")));
        }
        if self.unspooled.fetch_add(bytes, Relaxed) > MAX_UNSPOOLED_BYTES {
            return Err(Problem::bad_request("the form cannot be read: its boundary does not appear in it"));
        }
        Ok(())
    }

    async fn spool<E: std::fmt::Display>(
        &self,
        chunks: impl Stream<Item = Result<Bytes, E>>,
        settings: &Settings,
    ) -> Result<Content, Problem> {
        let no_room = |cause| Problem::unavailable(format!("the body cannot be written to disk: {cause}"));
        let mut chunks =
            pin!(chunks.map_err(|cause| Problem::bad_request(format!("the body cannot be read: {cause}"))));
        let mut spool = Spool::new(&settings.read_options.scratch);
        while let Some(chunk) = chunks.try_next().await? {
            spool.write(&chunk).await.map_err(no_room)?;
            self.unspooled.store(0, Relaxed);
        }
        spool.finish().await.map_err(no_room)
    }
}

fn too_slow(detail: String) -> Problem {
    Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
}

fn too_large(limit: u64) -> Problem {
    let detail = format!("the body is larger than {limit} bytes; send it in parts, or raise --max-body");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
}

/// The last part of `path`, because some clients send a whole path. The name is only ever stored as text.
fn base_name(path: &str) -> Option<String> {
    let last_part = path.rsplit(['/', '\\']).next()?;
    let name: String = last_part.chars().filter(|c| !c.is_control()).take(MAX_NAME_CHARS).collect();
    if name.is_empty() { None } else { Some(name) }
}
