//! Keys whose value is a boolean or one of a few words. Like every other value, it may come from `${VAR}`. Serde would
//! refuse that text, so these functions fill in the variables first, and then deserialize the result.

use std::marker::PhantomData;

use schemars::Schema;
use schemars::transform::transform_subschemas;
use serde::de::value::StrDeserializer;
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::json;

use super::Text;

/// For `#[serde(deserialize_with)]` on a `bool`, an enum, or an `Option` of either.
pub(super) fn bool_or_enum<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    let text = Option::<Text>::deserialize(deserializer)?;
    T::deserialize(WordDeserializer { word: text.as_deref(), error: PhantomData })
}

/// For `#[serde(deserialize_with)]` on an optional list of choices.
pub(super) fn enum_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    let Some(texts) = Option::<Vec<Text>>::deserialize(deserializer)? else { return Ok(None) };
    let choices = texts.iter().map(|text| T::deserialize(WordDeserializer { word: Some(text), error: PhantomData }));
    choices.collect::<Result<_, _>>().map(Some)
}

/// Lets an editor accept `${VAR}` wherever the JSON Schema asks for a boolean or a choice.
pub(super) fn allow_variables(schema: &mut Schema) {
    let has_type = |name: &str| schema.get("type").is_some_and(|ty| *ty == name || ty[0] == name);
    let is_word = |option: &serde_json::Value| option.get("const").or(option.get("enum")).is_some();
    let is_one_of_words = schema.get("oneOf").is_some_and(|options| is_word(&options[0]));
    let is_choice = schema.get("enum").is_some() || is_one_of_words;
    if !has_type("boolean") && !is_choice {
        return transform_subschemas(&mut allow_variables, schema);
    }
    let keys = ["type", "enum", "oneOf"].into_iter();
    let plain: serde_json::Map<_, _> = keys.filter_map(|key| Some((key.to_owned(), schema.remove(key)?))).collect();
    schema.insert("anyOf".to_owned(), json!([plain, {"type": "string", "pattern": "\\$\\{"}]));
}

/// Deserializes a scalar whose variables have been filled in. `word` is `None` if the key has no value.
struct WordDeserializer<'a, E> {
    word: Option<&'a str>,
    error: PhantomData<E>,
}

impl<'a, E: Error> WordDeserializer<'a, E> {
    fn required(&self) -> Result<&'a str, E> {
        self.word.ok_or_else(|| E::custom("a key has no value"))
    }
}

impl<'de, E: Error> Deserializer<'de> for WordDeserializer<'_, E> {
    type Error = E;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        visitor.visit_str(self.required()?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        let word = self.required()?;
        match word.to_lowercase().as_str() {
            "true" | "yes" | "y" | "on" | "1" => visitor.visit_bool(true),
            "false" | "no" | "n" | "off" | "0" => visitor.visit_bool(false),
            _ => Err(E::unknown_variant(word, &["true", "false"])),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        if self.word.is_some() { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, E> {
        visitor.visit_enum(StrDeserializer::new(self.required()?))
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct newtype_struct seq tuple
        tuple_struct map struct identifier ignored_any
    }
}
