//! Takes the `{"schema": …, "payload": …}` in which Kafka Connect's JSON converter wraps each record, and gives the
//! payload and its logical types.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::Members;
use crate::connect::LogicalType;

pub(super) const PAYLOAD: &str = "payload";

pub(super) struct Envelope<'a> {
    pub schema: &'a RawValue,
    pub payload: &'a RawValue,
}

#[derive(Deserialize)]
struct Schema {
    field: Option<String>,
    name: Option<String>,
    #[serde(default)]
    parameters: Parameters,
    #[serde(default)]
    fields: Vec<Schema>,
}

#[derive(Default, Deserialize)]
struct Parameters {
    scale: Option<String>,
}

impl<'a> Envelope<'a> {
    pub fn of(Members(members): &Members<'a>) -> Option<Self> {
        let [_, _] = members.as_slice() else { return None };
        let object = |name: &str| {
            let (_, value) = members.iter().find(|(key, _)| key == name)?;
            value.get().starts_with('{').then_some(*value)
        };
        let envelope = Self { schema: object("schema")?, payload: object(PAYLOAD)? };
        envelope.schema.get().contains("\"struct\"").then_some(envelope)
    }

    /// The logical types in the schema, by path. Each path starts with `prefix`.
    pub fn logical_types(&self, prefix: &str) -> HashMap<String, LogicalType> {
        let mut found = HashMap::new();
        if let Ok(schema) = serde_json::from_str::<Schema>(self.schema.get()) {
            schema.collect(prefix, &mut found);
        }
        found
    }
}

impl Schema {
    fn collect(&self, prefix: &str, found: &mut HashMap<String, LogicalType>) {
        for member in &self.fields {
            let path = format!("{prefix}{}", member.field.as_deref().unwrap_or_default());
            member.collect(&format!("{path}."), found);
            if let Some(logical) = member.logical() {
                found.insert(path, logical);
            }
        }
    }

    fn logical(&self) -> Option<LogicalType> {
        LogicalType::named(self.name.as_deref()?, self.parameters.scale.as_deref())
    }
}

pub(crate) fn is_envelope(record: &[u8]) -> bool {
    serde_json::from_slice(record).is_ok_and(|members| Envelope::of(&members).is_some())
}
