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

/// The form parser keeps in memory whatever is not inside a part.
const MAX_UNSPOOLED_BYTES: u64 = 1 << 20;
const MAX_NAME_CHARS: usize = 255;

pub struct Upload {
    pub content: Content,
    pub file_name: Option<String>,
}

/// Watches the bytes on their way in. It keeps its verdict because the form parser blurs the errors passing through it.
struct Meter {
    limit: u64,
    patience: Duration,
    min_bytes_per_second: u64,
    started: Instant,
    is_form: bool,
    received: AtomicU64,
    unspooled: AtomicU64,
    verdict: OnceLock<Problem>,
}

pub async fn receive(request: Request, settings: &Settings) -> Result<Upload, Problem> {
    let headers = request.headers();
    let text = |name: &str| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    let limit = settings.max_body_bytes;
    if text(header::CONTENT_LENGTH.as_str())
        .and_then(|length| length.parse::<u64>().ok())
        .is_some_and(|length| length > limit)
    {
        return Err(too_large(limit));
    }
    let is_form =
        text(header::CONTENT_TYPE.as_str()).is_some_and(|ty| ty.to_lowercase().starts_with("multipart/form-data"));
    let named = text("x-file-name");

    let meter = Arc::new(Meter {
        limit,
        patience: settings.client_timeout,
        min_bytes_per_second: settings.min_bytes_per_second,
        started: Instant::now(),
        is_form,
        received: 0.into(),
        unspooled: 0.into(),
        verdict: OnceLock::new(),
    });
    let request = request.map(|body| Arc::clone(&meter).watch(body));
    let upload = if is_form {
        form(request, &meter, settings).await
    } else {
        let content = meter.spool(request.into_body().into_data_stream(), settings).await;
        content.map(|content| Upload { content, file_name: None })
    };
    let Upload { content, file_name } = upload.map_err(|problem| meter.verdict.get().cloned().unwrap_or(problem))?;
    Ok(Upload { content, file_name: named.or(file_name).and_then(|name| base_name(&name)) })
}

/// The form's one file, or else its one field.
async fn form(request: Request, meter: &Meter, settings: &Settings) -> Result<Upload, Problem> {
    let malformed = |cause: String| Problem::bad_request(format!("the form cannot be read: {cause}"));
    let mut parts = Multipart::from_request(request, &()).await.map_err(|error| malformed(error.body_text()))?;
    let (mut file, mut field, mut fields) = (None, None, 0);
    while let Some(part) = parts.next_field().await.map_err(|error| malformed(error.body_text()))? {
        let file_name = part.file_name().map(str::to_owned);
        if file_name.is_some() && file.is_some() {
            return Err(Problem::bad_request("the form has more than one file; send each in a request of its own"));
        }
        let upload = Upload { content: meter.spool(part, settings).await?, file_name };
        match upload.file_name {
            Some(_) => file = Some(upload),
            None => (field, fields) = (Some(upload), fields + 1),
        }
    }
    let upload = file.or(field.filter(|_| fields == 1));
    upload.ok_or_else(|| Problem::bad_request("the form has no file; send one like `curl -F file=@data.csv`"))
}

impl Meter {
    fn watch(self: Arc<Self>, body: Body) -> Body {
        Body::from_stream(stream::try_unfold((body.into_data_stream(), self), async |(mut chunks, meter)| {
            if meter.is_form {
                // The form parser takes all that is ready before it hands anything on.
                tokio::task::yield_now().await;
            }
            let problem = match tokio::time::timeout(meter.patience, chunks.next()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(chunk))) => match meter.count(chunk.len() as u64) {
                    Ok(()) => return Ok(Some((chunk, (chunks, meter)))),
                    Err(problem) => problem,
                },
                Ok(Some(Err(cause))) => Problem::bad_request(format!("the body broke off: {cause}")),
                Err(_) => too_slow(format!("nothing arrived for {:?}; see --client-timeout", meter.patience)),
            };
            meter.verdict.get_or_init(|| problem);
            Err(std::io::Error::other("stopped"))
        }))
    }

    fn count(&self, bytes: u64) -> Result<(), Problem> {
        let received = self.received.fetch_add(bytes, Relaxed) + bytes;
        if received > self.limit {
            return Err(too_large(self.limit));
        }
        let least = self.min_bytes_per_second;
        if (received as f64) < self.started.elapsed().saturating_sub(self.patience).as_secs_f64() * least as f64 {
            return Err(too_slow(format!("the body arrives at less than {least} bytes a second; see --min-speed")));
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
        let mut spool = Spool::new(&settings.reading.scratch);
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

/// The name is only ever stored as text, but some clients send a whole path.
fn base_name(path: &str) -> Option<String> {
    let name = path.rsplit(['/', '\\']).next()?.chars().filter(|c| !c.is_control()).take(MAX_NAME_CHARS);
    Some(name.collect()).filter(|name: &String| !name.is_empty())
}
