//! Fetching a file on a schedule.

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
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
const TIME_LIMIT: Duration = Duration::from_secs(3600);

/// What is known of the file that was last fetched. After a restart it is fetched once more, and known by its content.
#[derive(Default)]
pub(super) struct Seen {
    conditions: Vec<(HeaderName, HeaderValue)>,
    digest: String,
    /// Why it was not loaded.
    refusal: Option<String>,
    /// Whether it was only the first of several pages.
    is_paged: bool,
}

pub(super) fn follow(context: &mut Context<'_>, seen: &mut Seen) -> Result<(), Failure> {
    let Some(url) = &context.target.stream.url else { return Ok(()) };
    let client = Client::builder()
        .redirect(redirect::Policy::none())
        .user_agent(concat!("tidemark/", env!("CARGO_PKG_VERSION")));
    let client = client.connect_timeout(SILENCE_LIMIT).read_timeout(SILENCE_LIMIT).timeout(TIME_LIMIT).build()?;
    while context.await_kafka() {
        let worker = context.worker;
        let Some(outcome) = worker.until_stopping(refresh(context, &client, url, seen)) else { break };
        outcome.map_err(|cause| format!("{url}: {cause}"))?;
        match &seen.refusal {
            Some(reason) => context.failing(&format!("{url}: {reason}")),
            None => {
                context.working_despite(seen.is_paged.then(|| format!("{url}: {PAGED}, and only the first is loaded")))
            }
        }
        context.worker.pause(url.every.duration());
    }
    Ok(())
}

async fn refresh(context: &mut Context<'_>, client: &Client, url: &Url, seen: &mut Seen) -> Result<(), Failure> {
    let replaces = context.target.stream.table.replacing.contains(&LoadSource::Url);
    // Another copy may have loaded a file in between, which the publisher has since taken back.
    let is_loaded = !seen.digest.is_empty() && seen.refusal.is_none();
    if replaces && is_loaded && context.loader.latest_snapshot(context.target).await?.as_ref() != Some(&seen.digest) {
        *seen = Seen::default();
    }
    let (asked, response) = (Timestamp::now(), request(client, url, seen).await?);
    match response.status() {
        StatusCode::NOT_MODIFIED => return Ok(()),
        StatusCode::OK => {}
        status => {
            context.retry_after =
                response.headers().get(RETRY_AFTER).and_then(|value| Timestamp::now().wait_asked_by(value.as_bytes()));
            return Err(format!("the server answers {status}").into());
        }
    }
    seen.is_paged = response.headers().get_all(LINK).iter().any(leads_to_a_next_page);
    if seen.is_paged && replaces {
        return Err(
            format!("{PAGED}, and one must not replace them all; give an address that has the whole file").into()
        );
    }
    let condition = |(given, asked)| Some((asked, response.headers().get(given)?.clone()));
    let conditions =
        [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)].into_iter().filter_map(condition).collect();
    let content = download(response, url, context).await?;
    if content.digest != seen.digest {
        let file_name = file_name(url);
        let digest = content.digest.clone();
        // Its age is that of the request, so that a slow copy of the service cannot replace a newer file with this one.
        let delivery =
            Delivery { content, file_name, source: LoadSource::Url, key: None, force: false, arrived: asked };
        let receipt = context.loader.load(context.target, delivery).await?;
        context.log(&url.to_string(), &receipt);
        (seen.digest, seen.refusal) = (digest, receipt.error);
    }
    seen.conditions = conditions;
    Ok(())
}

/// `links` is like `<…?page=2>; rel="next last", <…>; rel=first`.
fn leads_to_a_next_page(links: &HeaderValue) -> bool {
    let links = String::from_utf8_lossy(links.as_bytes()).to_lowercase();
    let parameters =
        links.split('<').filter_map(|link| link.split_once('>')).flat_map(|(_, rest)| rest.split([';', ',']));
    let relations =
        parameters.filter_map(|parameter| parameter.split_once('=')).filter(|(name, _)| name.trim() == "rel");
    relations.flat_map(|(_, value)| value.split(['"', ' '])).any(|relation| relation == "next")
}

/// The end of the path, if it has an extension. Without one it could be a key.
fn file_name(url: &Url) -> Option<String> {
    let name = url.address.path_segments()?.rfind(|name| !name.is_empty())?;
    name.rsplit_once('.').filter(|(_, extension)| extension.len() <= "parquet".len()).map(|_| name.to_owned())
}

/// Redirects are followed by hand: only to origins in the pipeline file, and with its headers only on their own.
async fn request(client: &Client, url: &Url, seen: &Seen) -> Result<Response, Failure> {
    let mut address = url.address.clone();
    for _ in 0..MAX_REDIRECTS {
        let own = url.headers.iter().filter(|_| address.origin() == url.address.origin());
        let request = own.fold(client.get(address.clone()), |request, (name, value)| request.header(name, value));
        let response = request.headers(seen.conditions.iter().cloned().collect()).send().await.map_err(describe)?;
        let Some(location) = response.headers().get(LOCATION).filter(|_| response.status().is_redirection()) else {
            return Ok(response);
        };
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
    let (mut spool, mut size) = (Spool::new(&context.reading.scratch), 0);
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
