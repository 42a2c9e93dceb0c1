//! The HTTP client of `send`, `generate` and `rejects replay`: posts a body to ingest, and returns the receipt.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::blocking::{Body, Response};
use reqwest::header::{HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, StatusCode, Url};
use tidemark_files::Input;
use tidemark_schema::Receipt;
use tidemark_workers::Backoff;

use crate::cli::{ClientArgs, web_address};
use crate::{instance, ready, text};

const DEFAULT_URL: &str = "http://127.0.0.1:8080";
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

pub struct Client<'a> {
    args: &'a ClientArgs,
    http: reqwest::blocking::Client,
    route: Url,
}

pub struct IngestRequest<'a> {
    pub input: &'a Input,
    /// The file's name, for the receipt.
    pub name: Option<&'a str>,
    /// The URL's query string, such as `as=file`.
    pub query: &'a str,
    /// The idempotency key. It is the same for every attempt, which is what makes retrying safe.
    pub key: &'a str,
}

enum Outcome {
    Receipt(Box<Receipt>),
    Retry { reason: String, after: Option<Duration> },
}

pub fn ingest_route(mut base: Url, pipeline: &str, stream: &str) -> Option<Url> {
    base.path_segments_mut().ok()?.pop_if_empty().extend(["v1", "ingest", pipeline, stream]);
    Some(base)
}

/// Reads the certificate authorities in a PEM file.
pub fn authorities(file: &Path) -> Result<Vec<Certificate>> {
    let pem = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(Certificate::from_pem_bundle(&pem)?)
}

impl<'a> Client<'a> {
    /// A client for the stream `table`, given as `PIPELINE.STREAM`. Without `--url`, it looks for an ingest that runs
    /// in the data folder `data`, and failing that uses [`DEFAULT_URL`].
    pub fn new(args: &'a ClientArgs, data: &Path, table: &str) -> Result<Self> {
        let (pipeline, stream) = table.split_once('.').context("name the stream like PIPELINE.STREAM")?;
        let base = args.url.clone().or_else(|| ready::address(&instance::ingest(data)?));
        let base = web_address(base.as_deref().unwrap_or(DEFAULT_URL)).ok();
        let route = base.and_then(|base| ingest_route(base, pipeline, stream));
        let route = route.context("write --url like https://HOST:PORT")?;

        // No timeout, because ingest answers only once the whole file is loaded. No redirects, because they could send
        // the API key to another server.
        let mut http = reqwest::blocking::Client::builder()
            .timeout(None)
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if matches!(route.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            http = http.no_proxy();
        }
        if let Some(file) = &args.ca {
            http = http.tls_certs_only(authorities(file)?);
        }
        Ok(Self { args, http: http.build()?, route })
    }

    /// Posts the request, and retries for as long as `--retry-for` allows. Shows a progress bar if standard error is a
    /// terminal.
    pub fn post(&self, request: &IngestRequest<'_>) -> Result<Receipt> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
        let bar = ProgressBar::new(request.input.size())
            .with_style(style)
            .with_message(text::escape_controls(request.name.unwrap_or_default()));
        let bar = bar.with_finish(indicatif::ProgressFinish::AndClear);
        let mut failing_since = None;
        let mut backoff = RETRY_BACKOFF;
        loop {
            bar.reset();
            let (reason, after) = match self.attempt(request, &bar)? {
                Outcome::Receipt(receipt) => return Ok(*receipt),
                Outcome::Retry { reason, after } => (text::escape_controls(&reason), after),
            };
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            let time_left = self.args.retry_for.saturating_sub(failing_for);
            if time_left.is_zero() {
                // The last attempt may have been committed. Ingest knows a repeated file by its content, but not under
                // `--force`, where repeating the command would load it twice.
                let is_forced = request.query.contains("force");
                let advice =
                    if is_forced { "The file may have been loaded" } else { "It is safe to repeat this command" };
                bail!("{reason}. {advice}");
            }
            bar.suspend(|| eprintln!("{reason}; trying again"));
            std::thread::sleep(after.unwrap_or(backoff.next_delay()).min(time_left));
        }
    }

    fn attempt(&self, request: &IngestRequest<'_>, bar: &ProgressBar) -> Result<Outcome> {
        let mut route = self.route.clone();
        route.set_query(Some(request.query));
        let mut builder = self.http.post(route).header("Idempotency-Key", request.key);
        if let Some(name) = request.name {
            let name = name.replace(char::is_control, "");
            if let Ok(name) = HeaderValue::from_bytes(name.as_bytes()) {
                builder = builder.header("X-File-Name", name);
            }
        }
        if let Some(key) = &self.args.api_key {
            builder = builder.bearer_auth(key);
        }
        let body = Body::sized(bar.wrap_read(request.input.clone()), request.input.size());
        match builder.body(body).send() {
            Ok(response) => Self::interpret(response),
            Err(error) => {
                let reason = format!(
                    "{} cannot be reached: {}",
                    self.route.origin().ascii_serialization(),
                    anyhow!(error.without_url()).root_cause()
                );
                if reason.contains("certificate") {
                    bail!("{reason}; --ca names the authority to trust")
                } else {
                    Ok(Outcome::Retry { reason, after: None })
                }
            }
        }
    }

    fn interpret(response: Response) -> Result<Outcome> {
        let status = response.status();
        let after = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| tidemark_types::Timestamp::now().retry_after_delay(value.as_bytes()));
        let Ok(body) = response.bytes() else {
            return Ok(Outcome::Retry { reason: "the answer broke off".to_owned(), after: None });
        };
        // A load that is refused or has no good row is answered with 422, and has a receipt too.
        if [StatusCode::OK, StatusCode::UNPROCESSABLE_ENTITY].contains(&status) {
            let receipt = serde_json::from_slice(&body).context("the answer is no receipt; is --url a Tidemark?")?;
            return Ok(Outcome::Receipt(receipt));
        }
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        let reason = match problem["detail"].as_str() {
            Some(detail) => detail.to_owned(),
            None => format!("the server answers {status}"),
        };
        match status.as_u16() {
            408 | 429 | 502..=504 => Ok(Outcome::Retry { reason, after }),
            401 => bail!("the API key is missing or wrong; set TIDEMARK_API_KEY"),
            _ => Err(anyhow!(RequestRejected { status, reason: text::escape_controls(&reason) })),
        }
    }
}

/// The server will not take this request, however often it is tried.
#[derive(Debug)]
pub struct RequestRejected {
    pub status: StatusCode,
    reason: String,
}

impl std::fmt::Display for RequestRejected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.reason)
    }
}
