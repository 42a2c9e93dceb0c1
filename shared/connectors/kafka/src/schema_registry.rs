//! Registers Avro schemas with an external schema registry that speaks Confluent's protocol.

use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::Client;
use reqwest::header::CONTENT_TYPE;
use serde::Deserialize;

use crate::KafkaError;

/// The registry's URL. It may have a user and a password, which are never shown.
#[derive(Clone)]
pub struct SchemaRegistry(Url);

#[derive(Default, Deserialize)]
struct RegisterResponse {
    id: Option<u32>,
    message: Option<String>,
}

impl std::str::FromStr for SchemaRegistry {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        url.map(Self).ok_or("write --schema-registry like https://USER:PASSWORD@HOST:PORT")
    }
}

impl SchemaRegistry {
    /// Returns the schema's id. Registering a schema again gives the same id.
    pub(crate) fn register(&self, topic: &str, schema: &str) -> Result<u32, KafkaError> {
        let registry = self.0.origin().ascii_serialization();
        let subject = format!("{topic}-value");
        let mut url = self.0.clone();
        url.set_path(&format!("{}/subjects/{subject}/versions", self.0.path().trim_end_matches('/')));
        // A redirect would take the password elsewhere.
        let client = Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(Duration::from_secs(10));
        let sent = client.build().and_then(|client| {
            let request = client.post(url).header(CONTENT_TYPE, "application/vnd.schemaregistry.v1+json");
            request.body(serde_json::json!({"schema": schema}).to_string()).send()
        });
        let (status, RegisterResponse { id, message }) = match sent {
            Ok(response) => (response.status(), response.json().unwrap_or_default()),
            Err(error) => {
                return Err(KafkaError::RegistryUnavailable { registry, cause: error.without_url().to_string() });
            }
        };
        let cause = match message {
            Some(message) => tidemark_types::printable(message.as_bytes()),
            None => format!("it answers {status}, with no id"),
        };
        match id {
            Some(id) if status.is_success() => Ok(id),
            _ if status.is_server_error() => Err(KafkaError::RegistryUnavailable { registry, cause }),
            _ => Err(KafkaError::RegistryRefuses { registry, subject, cause }),
        }
    }
}
