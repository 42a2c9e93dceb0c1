//! Keys that can be written in several ways, such as `by: store` and `by: [store, day]`. They have their own
//! `Deserialize`, because `#[serde(untagged)]` buffers its input, which loses line numbers and the error for an unknown
//! key.

use std::borrow::Cow;
use std::fmt::{self, Formatter};
use std::marker::PhantomData;
use std::ops::Deref;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, MapAccess, SeqAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};
use serde_saphyr::Spanned;

use super::{FieldSpec, Text};

/// A field's type alone, or its type and rules.
#[derive(Debug, JsonSchema)]
#[schemars(untagged, rename = "Field")]
pub enum FieldEntry {
    Short(String),
    Full(Box<FieldSpec>),
}

/// One value, or a list of them: columns, groups or paths.
#[derive(Clone, Debug)]
pub struct OneOrMany(Vec<Text>);

/// Expressions, each with its name if it has one. They are written as one text, as a map from names to texts, or as a
/// list of both kinds: `[store, {day: date(at)}]`.
#[derive(Debug, Default)]
pub struct NamedExpressions(pub Vec<(Option<Text>, Text)>);

/// A YAML node: a text, a list of `I`, or a map that deserializes to an `M`.
pub(super) enum Node<M, I = Text> {
    Text(Text),
    List(Vec<I>),
    Map(M),
}

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Node<M, I> {
    /// Deserializes a node and, if it is a text, records its line.
    pub fn read<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, referenced, .. } = Spanned::<Self>::deserialize(deserializer)?;
        Ok(match value {
            Self::Text(text) => Self::Text(Text { line: referenced.line() as usize, ..text }),
            other => other,
        })
    }
}

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Deserialize<'de> for Node<M, I> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor(PhantomData))
    }
}

struct NodeVisitor<M, I>(PhantomData<(M, I)>);

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Visitor<'de> for NodeVisitor<M, I> {
    type Value = Node<M, I>;

    fn expecting(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("a text, a list or a map")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Node<M, I>, E> {
        Text::expanded(text, 0).map(Node::Text).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Node<M, I>, A::Error> {
        Deserialize::deserialize(SeqAccessDeserializer::new(list)).map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Node<M, I>, A::Error> {
        Deserialize::deserialize(MapAccessDeserializer::new(map)).map(Node::Map)
    }
}

impl<'de> Deserialize<'de> for FieldEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Node::<_>::deserialize(deserializer)? {
            Node::Text(ty) => Ok(Self::Short(ty.value)),
            Node::Map(rules) => Ok(Self::Full(rules)),
            Node::List(_) => {
                Err(Error::invalid_type(Unexpected::Seq, &"a type such as `text`, or rules such as `{type: int}`"))
            }
        }
    }
}

impl<'de> Deserialize<'de> for OneOrMany {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Node::<serde::de::IgnoredAny>::read(deserializer)? {
            Node::Text(name) => Ok(Self(vec![name])),
            Node::List(names) => Ok(Self(names)),
            Node::Map(_) => Err(Error::invalid_type(Unexpected::Map, &"a column, or a list of them")),
        }
    }
}

impl<'de> Deserialize<'de> for NamedExpressions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(match Node::<IndexMap<Text, Text>, Self>::read(deserializer)? {
            Node::Text(text) => vec![(None, text)],
            Node::List(items) => items.into_iter().flat_map(|item| item.0).collect(),
            Node::Map(named) => named.into_iter().map(|(name, text)| (Some(name), text)).collect(),
        }))
    }
}

impl Deref for OneOrMany {
    type Target = [Text];

    fn deref(&self) -> &[Text] {
        &self.0
    }
}

impl JsonSchema for OneOrMany {
    fn schema_name() -> Cow<'static, str> {
        // The name in the released schema.
        "Columns".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "array"], "items": {"type": "string"}})
    }
}

impl JsonSchema for NamedExpressions {
    fn schema_name() -> Cow<'static, str> {
        // The name in the released schema.
        "Named".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "array", "object"], "items": {"type": ["string", "object"]}, "additionalProperties": {"type": "string"}})
    }
}
