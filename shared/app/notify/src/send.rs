//! Takes a message and a route, and delivers the message. Sending blocks, and its errors show no secret.

use std::error::Error;
use std::time::Duration;

use reqwest::blocking::Client;
use reqwest::header::RETRY_AFTER;
use reqwest::{Url, redirect};
use tidemark_config::Route;
use tidemark_types::Timestamp;

use crate::{Message, mail};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// The outcome when no recipient has got the message.
pub struct Undelivered {
    pub cause: String,
    /// How long the server has asked us to wait before the next attempt.
    pub retry_after: Option<Duration>,
}

/// The outcome when at least one recipient has got the message.
#[derive(Default)]
pub struct Delivered {
    /// A line for each recipient who was refused.
    pub refusals: Vec<String>,
    /// The route to the recipients who were refused only temporarily.
    pub deferred: Option<Route>,
}

pub fn send(route: &Route, message: &Message) -> Result<Delivered, Undelivered> {
    match route {
        Route::Email(server) => mail::send(server, message).map_err(|cause| Undelivered {
            cause: format!("{}:{}: {cause}", server.host, server.port),
            retry_after: None,
        }),
        Route::Slack(address) => post(address, &[], &message.slack_body()),
        Route::Webhook { address, headers } => post(address, headers, &message.webhook_body()),
    }
}

/// Posts `body` as JSON. A redirect is not followed, because the headers would go with it.
fn post(address: &Url, headers: &[(String, String)], body: &serde_json::Value) -> Result<Delivered, Undelivered> {
    let origin = address.origin().ascii_serialization();
    let client = Client::builder().redirect(redirect::Policy::none()).timeout(TIMEOUT).build();
    let response = client.and_then(|client| {
        let request = client.post(address.clone()).json(body);
        headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send()
    });
    match response.map_err(reqwest::Error::without_url) {
        Ok(response) if response.status().is_success() => Ok(Delivered::default()),
        Ok(response) => {
            let header = response.headers().get(RETRY_AFTER);
            let retry_after = header.and_then(|value| Timestamp::now().retry_after_delay(value.as_bytes()));
            Err(Undelivered { cause: format!("{origin}: it answers {}", response.status()), retry_after })
        }
        Err(error) => {
            let causes = std::iter::successors(Some(&error as &dyn Error), |cause| (*cause).source());
            let innermost = causes.last().map(ToString::to_string).unwrap_or_default();
            Err(Undelivered { cause: format!("{origin}: {innermost}"), retry_after: None })
        }
    }
}
