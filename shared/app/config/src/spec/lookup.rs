//! A stream's `lookup` key as written.

use std::ops::Deref;

use schemars::JsonSchema;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer};
use tidemark_plan::OnMissing;

use super::shorthand::Node;
use super::{NamedExpressions, OneOrMany, Text};

/// Columns to copy into each row from a stream that has a primary key.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Lookup")]
pub struct LookupSpec {
    /// The stream to look in.
    pub from: Text,
    /// A field or an SQL expression for each column of its primary key. Fields of the same names by default.
    pub key: Option<OneOrMany>,
    /// Its columns to copy, as a list or under new names.
    pub select: NamedExpressions,
    #[serde(default, deserialize_with = "null_or_reject")]
    #[schemars(with = "Option<OnMissing>")]
    pub on_missing: OnMissing,
}

/// Reads `on_missing`. YAML parses `on_missing: null` as no value, and not as the word, so no value gives the default,
/// which is [`OnMissing::Null`].
fn null_or_reject<'de, D: Deserializer<'de>>(deserializer: D) -> Result<OnMissing, D::Error> {
    super::choice::bool_or_enum(deserializer).map(Option::unwrap_or_default)
}

/// One lookup, or a list of them.
#[derive(Debug, JsonSchema)]
#[schemars(untagged)]
pub enum Lookups {
    One(Box<LookupSpec>),
    Several(Vec<LookupSpec>),
}

impl Default for Lookups {
    fn default() -> Self {
        Self::Several(Vec::new())
    }
}

impl<'de> Deserialize<'de> for Lookups {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Node::deserialize(deserializer)? {
            Node::Map(one) => Ok(Self::One(one)),
            Node::List(several) => Ok(Self::Several(several)),
            Node::Text(text) => {
                Err(Error::invalid_type(Unexpected::Str(&text), &"{from: STREAM, key: FIELD, select: [COLUMN]}"))
            }
        }
    }
}

impl Deref for Lookups {
    type Target = [LookupSpec];

    fn deref(&self) -> &[LookupSpec] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::Several(several) => several,
        }
    }
}
