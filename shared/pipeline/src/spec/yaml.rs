//! Parsing the YAML, and putting the parser's complaints into our words.

use std::sync::LazyLock;

use regex::Regex;
use serde_saphyr::Error;

use super::PipelineSpec;
use crate::{Problem, nearest};

/// Between braces YAML would split `decimal(10,2)` at its comma, and nobody means that.
static BARE_DECIMAL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\b:[ \t]+(decimal\([ \d]+,[ \d]+\))").expect("the pattern is valid"));

pub fn parse(text: &str) -> Result<PipelineSpec, Problem> {
    serde_saphyr::from_str(&BARE_DECIMAL.replace_all(text, ": \"$1\"")).map_err(|error| explain(&error))
}

fn explain(error: &Error) -> Problem {
    let line = error.location().map_or(1, |location| location.line() as usize).max(1);
    let (message, hint) = match error.without_snippet() {
        Error::SerdeUnknownField { field, .. } if field.contains(['(', ')', ' ']) => {
            (format!("unknown key `{field}`"), "between braces, put quotes around a value that has a comma".to_owned())
        }
        Error::SerdeUnknownField { field, expected, .. } => {
            (format!("unknown key `{field}`"), nearest(field, expected.iter().copied()))
        }
        Error::SerdeUnknownVariant { variant, expected, .. } => {
            (format!("`{variant}` is not a choice here"), nearest(variant, expected.iter().copied()))
        }
        Error::SerdeMissingField { field, .. } => (format!("`{field}` is missing"), format!("add `{field}:` here")),
        other => {
            let message = other.to_string();
            let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(message, _)| message);
            let hint = if message.contains("environment variable") {
                "set it, or give a default: ${NAME:-value}"
            } else {
                "check the indentation and the brackets; put quotes around a value that has `: `, `#`, `{` or `,`"
            };
            (message.to_owned(), hint.to_owned())
        }
    };
    Problem { line, message, hint }
}
