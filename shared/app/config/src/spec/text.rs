//! A YAML scalar with its line number, and the expansion of `${VAR}` in it.

use std::borrow::Cow;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_saphyr::Spanned;

/// A scalar of the pipeline file, with `${VAR}` filled in and its line kept for messages.
///
/// Variables are filled in after the YAML is parsed, so no value can change the file's structure.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Text {
    pub value: String,
    pub line: usize,
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.value
    }
}

impl std::fmt::Display for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.value)
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let spanned = Spanned::<String>::deserialize(deserializer)?;
        Self::expanded(&spanned.value, spanned.referenced.line() as usize).map_err(D::Error::custom)
    }
}

impl Text {
    pub(crate) fn expanded(text: &str, line: usize) -> Result<Self, String> {
        Ok(Self { value: expand(text, |name| std::env::var(name).ok())?, line })
    }

    /// Returns another text on the same line, so that its problems are reported there.
    pub(crate) fn with_value(&self, value: String) -> Self {
        Self { value, line: self.line }
    }
}

impl JsonSchema for Text {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Text".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "number", "boolean"]})
    }
}

/// Fills in `${NAME}` and `${NAME:-default}`; `$${` stands for `${`.
fn expand(mut rest: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (reference, after) =
            after.split_once('}').ok_or("`${` is never closed; write `$${` for the text itself")?;
        let value = match reference.split_once(":-") {
            Some((name, default)) => variable(name).filter(|value| !value.is_empty()).or(Some(default.to_owned())),
            None => variable(reference),
        };
        expanded.push_str(&value.ok_or_else(|| format!("the environment variable {reference} is not set"))?);
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::expand;

    #[test]
    fn variables_are_filled_in_once() {
        let variable = |name: &str| (name == "A").then(|| "${B}".to_owned());
        assert_eq!(expand("x${A}-${C:-c}-$${A}$", variable).unwrap(), "x${B}-c-${A}$");
        assert_eq!(expand("${B}", variable).unwrap_err(), "the environment variable B is not set");
    }
}
