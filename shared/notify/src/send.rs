//! Delivery. It blocks, and its errors show no secret.

use std::error::Error;
use std::time::Duration;

use reqwest::blocking::Client;
use reqwest::header::RETRY_AFTER;
use reqwest::{Url, redirect};
use tidemark_pipeline::Route;
use tidemark_values::Timestamp;

use crate::{Message, mail};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// Nobody has got the message.
pub struct Undelivered {
    pub cause: String,
    /// How long the server has asked to be left alone.
    pub retry_after: Option<Duration>,
}

/// Returns a line for each recipient who was refused, while others got the message.
pub fn send(route: &Route, message: &Message) -> Result<Vec<String>, Undelivered> {
    match route {
        Route::Email(server) => mail::send(server, message).map_err(|cause| Undelivered {
            cause: format!("{}:{}: {cause}", server.host, server.port),
            retry_after: None,
        }),
        Route::Slack(address) => post(address, &[], &message.for_slack()).map(|()| Vec::new()),
        Route::Webhook { address, headers } => post(address, headers, &message.for_programs()).map(|()| Vec::new()),
    }
}

/// A redirect is not followed, because the headers would go with it.
fn post(address: &Url, headers: &[(String, String)], body: &serde_json::Value) -> Result<(), Undelivered> {
    let origin = address.origin().ascii_serialization();
    let answer = Client::builder().redirect(redirect::Policy::none()).timeout(TIMEOUT).build().and_then(|client| {
        let request = client.post(address.clone()).json(body);
        headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send()
    });
    match answer.map_err(reqwest::Error::without_url) {
        Ok(answer) if answer.status().is_success() => Ok(()),
        Ok(answer) => {
            let retry_after = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
            let retry_after = retry_after.and_then(|text| Timestamp::now().wait_asked_by(text));
            Err(Undelivered { cause: format!("{origin}: it answers {}", answer.status()), retry_after })
        }
        Err(error) => {
            let causes = std::iter::successors(Some(&error as &dyn Error), |it| (*it).source());
            let innermost = causes.last().map(ToString::to_string).unwrap_or_default();
            Err(Undelivered { cause: format!("{origin}: {innermost}"), retry_after: None })
        }
    }
}
