//! Posting to ingest, for `send` and `rejects replay`.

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
pub const CONNECT_WITHIN: Duration = Duration::from_secs(10);
const RETRIES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

pub struct Client<'a> {
    args: &'a ClientArgs,
    http: reqwest::blocking::Client,
    route: Url,
}

pub struct Post<'a> {
    pub input: &'a Input,
    pub name: Option<&'a str>,
    pub query: &'a str,
    /// The same for every try, which is what makes trying again safe.
    pub key: &'a str,
}

enum Answer {
    Receipt(Box<Receipt>),
    TryAgain { why: String, after: Option<Duration> },
}

pub fn ingest_route(mut base: Url, pipeline: &str, stream: &str) -> Option<Url> {
    base.path_segments_mut().ok()?.pop_if_empty().extend(["v1", "ingest", pipeline, stream]);
    Some(base)
}

pub fn authorities(file: &Path) -> Result<Vec<Certificate>> {
    let pem = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(Certificate::from_pem_bundle(&pem)?)
}

impl<'a> Client<'a> {
    pub fn new(args: &'a ClientArgs, data: &Path, table: &str) -> Result<Self> {
        let (pipeline, stream) = table.split_once('.').context("name the stream like PIPELINE.STREAM")?;
        let base = args.url.clone().or_else(|| ready::address(&instance::ingest(data)?));
        let base = web_address(base.as_deref().unwrap_or(DEFAULT_URL)).ok();
        let route = base.and_then(|base| ingest_route(base, pipeline, stream));
        let route = route.context("write --url like https://HOST:PORT")?;

        // A large file is answered only once it is loaded. A redirect would take the key elsewhere.
        let mut http = reqwest::blocking::Client::builder()
            .timeout(None)
            .connect_timeout(CONNECT_WITHIN)
            .redirect(reqwest::redirect::Policy::none());
        if matches!(route.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            http = http.no_proxy();
        }
        if let Some(file) = &args.ca {
            http = http.tls_certs_only(authorities(file)?);
        }
        Ok(Self { args, http: http.build()?, route })
    }

    /// Shows a progress bar if standard error is a terminal.
    pub fn post(&self, post: &Post<'_>) -> Result<Receipt> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
        let bar = ProgressBar::new(post.input.size())
            .with_style(style)
            .with_message(text::inert(post.name.unwrap_or_default()));
        let bar = bar.with_finish(indicatif::ProgressFinish::AndClear);
        let mut failing_since = None;
        let mut backoff = RETRIES;
        loop {
            bar.reset();
            let (why, after) = match self.attempt(post, &bar)? {
                Answer::Receipt(receipt) => return Ok(*receipt),
                Answer::TryAgain { why, after } => (text::inert(&why), after),
            };
            let left = self.args.retry_for.saturating_sub(failing_since.get_or_insert_with(Instant::now).elapsed());
            if left.is_zero() {
                let is_forced = post.query.contains("force");
                bail!(
                    "{why}. {}",
                    if is_forced { "The file may have been loaded" } else { "It is safe to repeat this command" }
                );
            }
            bar.suspend(|| eprintln!("{why}; trying again"));
            std::thread::sleep(after.unwrap_or(backoff.next_delay()).min(left));
        }
    }

    fn attempt(&self, post: &Post<'_>, bar: &ProgressBar) -> Result<Answer> {
        let mut route = self.route.clone();
        route.set_query(Some(post.query));
        let mut request = self.http.post(route).header("Idempotency-Key", post.key);
        if let Some(name) =
            post.name.and_then(|name| HeaderValue::from_bytes(name.replace(char::is_control, "").as_bytes()).ok())
        {
            request = request.header("X-File-Name", name);
        }
        let request = self.args.api_key.iter().fold(request, |request, key| request.bearer_auth(key));
        match request.body(Body::sized(bar.wrap_read(post.input.clone()), post.input.size())).send() {
            Ok(response) => Self::read(response),
            Err(error) => {
                let why = format!(
                    "{} cannot be reached: {}",
                    self.route.origin().ascii_serialization(),
                    anyhow!(error.without_url()).root_cause()
                );
                if why.contains("certificate") {
                    bail!("{why}; --ca names the authority to trust")
                } else {
                    Ok(Answer::TryAgain { why, after: None })
                }
            }
        }
    }

    fn read(response: Response) -> Result<Answer> {
        let status = response.status();
        let after = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| tidemark_types::Timestamp::now().wait_asked_by(value.as_bytes()));
        let Ok(body) = response.bytes() else {
            return Ok(Answer::TryAgain { why: "the answer broke off".to_owned(), after: None });
        };
        if [StatusCode::OK, StatusCode::UNPROCESSABLE_ENTITY].contains(&status) {
            return Ok(Answer::Receipt(
                serde_json::from_slice(&body).context("the answer is no receipt; is --url a Tidemark?")?,
            ));
        }
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        let why = problem["detail"].as_str().map_or_else(|| format!("the server answers {status}"), str::to_owned);
        match status.as_u16() {
            408 | 429 | 502..=504 => Ok(Answer::TryAgain { why, after }),
            401 => bail!("the API key is missing or wrong; set TIDEMARK_API_KEY"),
            _ => Err(anyhow!(Rejected { status, why: text::inert(&why) })),
        }
    }
}

/// The server will not take this request, however often it is tried.
#[derive(Debug)]
pub struct Rejected {
    pub status: StatusCode,
    why: String,
}

impl std::fmt::Display for Rejected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.why)
    }
}
