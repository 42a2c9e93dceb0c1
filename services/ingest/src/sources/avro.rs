//! Takes a foreign topic's message out of its schema-registry frame, and gives its text or its decoded Avro row.
//!
//! A *frame* is Confluent's prefix to a message: a zero byte, and the schema's id in four bytes.

use std::collections::hash_map::{Entry, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use arrow::array::RecordBatch;
use reqwest::StatusCode;
use serde::Deserialize;
use tidemark_formats::ForeignAvroDecoder;
use tidemark_schema::ForeignTopic;
use tidemark_workers::{Failure, Worker};

use super::url::describe;

const MAX_SCHEMAS: usize = 1000;

pub(super) enum Content<'m> {
    Text(&'m [u8]),
    Row(RecordBatch),
}

/// The error says why the message is to be rejected.
pub(super) type Unframed<'m> = Result<Content<'m>, String>;

/// The decoders for one source's messages.
pub(super) struct Schemas<'a> {
    source: &'a ForeignTopic,
    /// The decoder for the `schema` in the pipeline file.
    configured: Option<ForeignAvroDecoder>,
    /// What the registry has answered so far, by schema id.
    registered: HashMap<u32, RegisteredSchema>,
}

enum RegisteredSchema {
    Avro(Box<ForeignAvroDecoder>),
    Json,
    /// Says why messages of this schema are rejected.
    Unusable(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RegistryAnswer {
    schema: String,
    schema_type: Option<String>,
}

impl<'a> Schemas<'a> {
    pub fn new(source: &'a ForeignTopic) -> Self {
        Self { source, configured: source.schema.clone().map(ForeignAvroDecoder::new), registered: HashMap::new() }
    }

    /// Returns the message's content. The outer error means that the registry does not answer, so the message must be
    /// tried again later. The inner error means that the message is to be rejected.
    pub fn unframe<'m>(&mut self, message: &'m [u8], worker: &Worker) -> Result<Unframed<'m>, Failure> {
        let framed = if let [0, a, b, c, d, datum @ ..] = message {
            Some((u32::from_be_bytes([*a, *b, *c, *d]), datum))
        } else {
            None
        };
        if let (Some((id, datum)), Some(registry)) = (framed, &self.source.registry) {
            if self.registered.len() >= MAX_SCHEMAS {
                self.registered.clear();
            }
            let registered = match self.registered.entry(id) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(worker.block_on(fetch_schema(registry, id))?),
            };
            return Ok(match registered {
                RegisteredSchema::Avro(decoder) => decode(decoder, datum),
                RegisteredSchema::Json => Ok(Content::Text(datum)),
                RegisteredSchema::Unusable(why) => Err(why.clone()),
            });
        }
        let Some(configured) = &mut self.configured else {
            let needs_schema = "it looks like Avro; give the stream's `kafka` a `registry` or a `schema`";
            return Ok(if framed.is_some() { Err(needs_schema.to_owned()) } else { Ok(Content::Text(message)) });
        };
        // With a configured schema, a message may be a bare Avro row, or have Confluent's frame, or Avro's
        // single-object frame (`C3 01` and a fingerprint of eight bytes). A bare row may begin like a frame, so each
        // reading is tried. The message is rejected if more than one of them works.
        let single_object = message.strip_prefix(b"\xc3\x01").and_then(|rest| rest.get(8..));
        let datums = framed.map(|(_, datum)| datum).into_iter().chain(single_object).chain([message]);
        let mut attempts: Vec<_> = datums.map(|datum| decode(configured, datum)).collect();
        // Successes come first.
        attempts.sort_by_key(Result::is_err);
        Ok(match attempts.as_slice() {
            [Ok(_), Ok(_), ..] => {
                Err("it is Avro both with and without a frame; name a `registry` in place of the `schema`".to_owned())
            }
            _ => attempts.swap_remove(0),
        })
    }
}

fn decode(decoder: &mut ForeignAvroDecoder, datum: &[u8]) -> Unframed<'static> {
    let decoded = match catch_unwind(AssertUnwindSafe(|| decoder.decode(datum))) {
        Ok(outcome) => outcome.map_err(|error| error.to_string()),
        Err(_) => Err("it makes no sense".to_owned()),
    };
    decoded.map(Content::Row).map_err(|cause| format!("it is not a row of its Avro schema: {cause}"))
}

async fn fetch_schema(registry: &url::Url, id: u32) -> Result<RegisteredSchema, Failure> {
    let failed = |error| format!("the schema registry fails: {}", describe(error));
    let mut address = registry.clone();
    address.set_path(&format!("{}/schemas/ids/{id}", registry.path().trim_end_matches('/')));
    let client = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_secs(10))
        .build()?;
    let response = client.get(address).send().await.map_err(failed)?;
    // Any wrong address answers 404, but only a registry says that it is the schema that is not found.
    if response.status() == StatusCode::NOT_FOUND {
        let is_unknown = response.text().await.map_err(failed)?.contains("40403");
        let unknown = RegisteredSchema::Unusable(format!("the registry has no schema {id}"));
        return if is_unknown {
            Ok(unknown)
        } else {
            Err("there is no schema registry at the address in `registry`".into())
        };
    }
    let RegistryAnswer { schema, schema_type } =
        response.error_for_status().map_err(failed)?.json().await.map_err(failed)?;
    Ok(match schema_type.as_deref() {
        None | Some("AVRO") => RegisteredSchema::Avro(ForeignAvroDecoder::new(schema).into()),
        Some("JSON") => RegisteredSchema::Json,
        Some(_) => RegisteredSchema::Unusable(format!("its schema, {id}, is neither Avro nor JSON")),
    })
}
