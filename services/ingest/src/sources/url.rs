//! Fetches a URL on a schedule, and loads the file whenever it has changed.

use std::error::Error;
use std::time::Duration;

use reqwest::header::{
    ETAG, HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, LINK, LOCATION, RETRY_AFTER,
};
use reqwest::{Client, Response, StatusCode, redirect};
use tidemark_plan::Url;
use tidemark_schema::LoadSource;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use super::Context;
use crate::loader::Delivery;
use crate::spool::{Content, Spool};

const PAGED: &str = "the answer has several pages (`Link: rel=next`)";
const MAX_REDIRECTS: usize = 10;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

/// What is known of the file that was last fetched. After a restart the file is fetched once more, and recognised by
/// its content.
#[derive(Default)]
pub(super) struct LastFetch {
    /// The headers that make the next request conditional.
    conditions: Vec<(HeaderName, HeaderValue)>,
    /// The hash of the file's content. Empty before the first fetch.
    digest: String,
    /// Why the file was not loaded.
    refusal: Option<String>,
    /// Whether the file was only the first of several pages.
    is_paged: bool,
}

pub(super) fn follow(context: &mut Context<'_>, last_fetch: &mut LastFetch) -> Result<(), Failure> {
    let Some(url) = &context.target.stream.url else { return Ok(()) };
    let client = Client::builder()
        .redirect(redirect::Policy::none())
        .user_agent(concat!("tidemark/", env!("CARGO_PKG_VERSION")));
    let client = client.connect_timeout(IDLE_TIMEOUT).read_timeout(IDLE_TIMEOUT).timeout(DOWNLOAD_TIMEOUT).build()?;
    while context.await_kafka() {
        let worker = context.worker;
        let Some(outcome) = worker.until_stopping(refresh(context, &client, url, last_fetch)) else { break };
        outcome.map_err(|cause| format!("{url}: {cause}"))?;
        match &last_fetch.refusal {
            Some(reason) => context.report_down(&format!("{url}: {reason}")),
            None => context.report_up_with_warning(
                last_fetch.is_paged.then(|| format!("{url}: {PAGED}, and only the first is loaded")),
            ),
        }
        context.worker.pause(url.every.duration());
    }
    Ok(())
}

/// Fetches the URL once, and loads the file if it has changed.
async fn refresh(
    context: &mut Context<'_>,
    client: &Client,
    url: &Url,
    last_fetch: &mut LastFetch,
) -> Result<(), Failure> {
    let replaces = context.target.stream.table.replacing.contains(&LoadSource::Url);
    // Under `load: replace`, another copy of the service may have loaded a newer file, and the publisher may then have
    // gone back to the one that we last fetched. Forgetting that fetch makes us load it again.
    let is_loaded = !last_fetch.digest.is_empty() && last_fetch.refusal.is_none();
    if replaces && is_loaded {
        let latest = context.loader.latest_snapshot(context.target).await?;
        if latest.as_ref() != Some(&last_fetch.digest) {
            *last_fetch = LastFetch::default();
        }
    }
    let requested_at = Timestamp::now();
    let response = request(client, url, last_fetch).await?;
    match response.status() {
        StatusCode::NOT_MODIFIED => return Ok(()),
        StatusCode::OK => {}
        status => {
            let retry_after = response.headers().get(RETRY_AFTER);
            context.retry_after = retry_after.and_then(|value| Timestamp::now().retry_after_delay(value.as_bytes()));
            return Err(format!("the server answers {status}").into());
        }
    }
    last_fetch.is_paged = response.headers().get_all(LINK).iter().any(leads_to_a_next_page);
    if last_fetch.is_paged && replaces {
        return Err(
            format!("{PAGED}, and one must not replace them all; give an address that has the whole file").into()
        );
    }
    let condition = |(validator, request_header)| Some((request_header, response.headers().get(validator)?.clone()));
    let conditions =
        [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)].into_iter().filter_map(condition).collect();
    let content = download(response, url, context).await?;
    if content.digest != last_fetch.digest {
        let file_name = file_name(url);
        let digest = content.digest.clone();
        // The file counts as arrived when it was requested. Under `load: replace` the later arrival wins, so a slow
        // download cannot replace a newer file that another copy of the service has loaded meanwhile.
        let delivery =
            Delivery { content, file_name, source: LoadSource::Url, key: None, force: false, arrived: requested_at };
        let receipt = context.loader.load(context.target, delivery).await?;
        context.log(&url.to_string(), &receipt);
        last_fetch.digest = digest;
        last_fetch.refusal = receipt.error;
    }
    last_fetch.conditions = conditions;
    Ok(())
}

/// Whether a `Link` header names a next page. `links` is like `<…?page=2>; rel="next last", <…>; rel=first`.
fn leads_to_a_next_page(links: &HeaderValue) -> bool {
    let links = String::from_utf8_lossy(links.as_bytes()).to_lowercase();
    let parameters =
        links.split('<').filter_map(|link| link.split_once('>')).flat_map(|(_, rest)| rest.split([';', ',']));
    let relations =
        parameters.filter_map(|parameter| parameter.split_once('=')).filter(|(name, _)| name.trim() == "rel");
    relations.flat_map(|(_, value)| value.split(['"', ' '])).any(|relation| relation == "next")
}

/// The last segment of the URL's path, if it looks like a file name: it has an extension no longer than `parquet`. Any
/// other segment could be a secret token, which must not show in receipts.
fn file_name(url: &Url) -> Option<String> {
    let name = url.address.path_segments()?.rfind(|name| !name.is_empty())?;
    let (_, extension) = name.rsplit_once('.')?;
    (extension.len() <= "parquet".len()).then(|| name.to_owned())
}

/// Sends the request. Redirects are followed here, and only to origins that the pipeline file lists. The configured
/// headers go only to the URL's own origin.
async fn request(client: &Client, url: &Url, last_fetch: &LastFetch) -> Result<Response, Failure> {
    let mut address = url.address.clone();
    for _ in 0..MAX_REDIRECTS {
        let mut request = client.get(address.clone());
        if address.origin() == url.address.origin() {
            for (name, value) in &url.headers {
                request = request.header(name, value);
            }
        }
        let response =
            request.headers(last_fetch.conditions.iter().cloned().collect()).send().await.map_err(describe)?;
        if !response.status().is_redirection() {
            return Ok(response);
        }
        let Some(location) = response.headers().get(LOCATION) else { return Ok(response) };
        address = address.join(&String::from_utf8_lossy(location.as_bytes()))?;
        if !url.origins.contains(&address.origin()) {
            let origin = address.origin().ascii_serialization();
            return Err(format!(
                "it redirects to {origin}; if that is right, add `redirects: [{origin}]` to the `url`"
            )
            .into());
        }
    }
    Err(format!("it redirects over {MAX_REDIRECTS} times").into())
}

async fn download(mut response: Response, url: &Url, context: &Context<'_>) -> Result<Content, Failure> {
    let mut spool = Spool::new(&context.read_options.scratch);
    let mut size = 0;
    while size.max(response.content_length().unwrap_or(0)) <= url.max_bytes {
        let Some(chunk) = response.chunk().await.map_err(describe)? else { return Ok(spool.finish().await?) };
        size += chunk.len() as u64;
        spool.write(&chunk).await?;
    }
    Err(format!("the file is larger than {} bytes; raise the `max_size` of the `url`", url.max_bytes).into())
}

/// The innermost cause, which says the most. The outermost would quote the address, with any secret in it.
pub(super) fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(Some(&error as &dyn Error), |error| (*error).source())
        .last()
        .map(ToString::to_string)
        .unwrap_or_default()
}
