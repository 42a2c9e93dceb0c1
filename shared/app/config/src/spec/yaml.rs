//! Takes the text of a pipeline file, and gives its spec, or the YAML parser's error reworded with a hint.

use std::sync::LazyLock;

use regex::Regex;
use serde_saphyr::{Error, NonFiniteFloatPolicy};
use tidemark_types::nearest;

use super::PipelineSpec;
use crate::Problem;

/// Finds an unquoted `decimal(10,2)`, which [`parse`] puts in quotes. In `{type: decimal(10,2)}`, YAML would otherwise
/// end the value at the comma.
static BARE_DECIMAL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\b:[ \t]+(decimal\([ \d]+,[ \d]+\))").expect("the pattern is valid"));

const QUOTE_COMMAS_HINT: &str = "between braces, put quotes around a value that has a comma";
const SYNTAX_HINT: &str =
    "check the indentation and the brackets; put quotes around a value that has `: `, `#`, `{` or `,`";

/// A part of the parser's message, what to say instead, and the hint.
const KNOWN_ERRORS: [(&str, Option<&str>, &str); 8] = [
    ("expected mapping start", Some("keys and values are expected here"), "write it like `{key: value, key: value}`"),
    ("expected string scalar", Some("one value is expected here"), "write it like `session: 30m`, or put it in quotes"),
    ("invalid type: boolean", Some("YAML reads this name as true or false"), "put quotes around it"),
    ("environment variable", None, "set it, or give a default: ${NAME:-value}"),
    ("null into string", Some("a key has no value"), QUOTE_COMMAS_HINT),
    ("unit value", Some("a key has no value"), "give the field a type, such as `text`"),
    ("duplicate mapping key", Some("this key stands twice"), "remove or rename one of them"),
    ("expected sequence start", Some("a list is expected here"), "put square brackets around it, even around one item"),
];

pub fn parse(text: &str) -> Result<PipelineSpec, Problem> {
    let text = BARE_DECIMAL.replace_all(text, ": \"$1\"");
    let spec = deserialize(&text).map_err(|error| explain(&error))?;
    Ok(PipelineSpec { untyped: untyped_values(&text), ..spec })
}

/// Returns the file as JSON values. A file that JSON cannot represent is kept as its text instead of being refused.
fn untyped_values(text: &str) -> serde_json::Value {
    let options =
        serde_saphyr::options! { strict_booleans: true, non_finite_float_policy: NonFiniteFloatPolicy::AsString };
    serde_saphyr::from_str_with_options(text, options).unwrap_or_else(|_| text.into())
}

fn deserialize(text: &str) -> Result<PipelineSpec, Error> {
    // By default the parser takes `y`, `n`, `on` and `no` for booleans, which fails on column names as in `by: [x, y]`.
    // So a file that fails is parsed again with only `true` and `false` as booleans. If that fails too, the parse that
    // got further has found the real mistake.
    let position = |error: &Error| error.location().map(|location| (location.line(), location.column()));
    serde_saphyr::from_str(text).or_else(|lenient| {
        let outcome = serde_saphyr::from_str_with_options(text, serde_saphyr::options! { strict_booleans: true });
        outcome.map_err(|strict| if position(&strict) > position(&lenient) { strict } else { lenient })
    })
}

fn explain(error: &Error) -> Problem {
    let line = error.location().map_or(1, |location| location.line() as usize).max(1);
    let (message, hint) = match error.without_snippet() {
        Error::SerdeUnknownField { field, .. } if field.contains(['(', ')', ' ']) => {
            (format!("unknown key `{field}`"), QUOTE_COMMAS_HINT.to_owned())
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
            let known = KNOWN_ERRORS.into_iter().find(|(fragment, ..)| message.contains(fragment));
            let (_, reworded, hint) = known.unwrap_or(("", None, SYNTAX_HINT));
            (reworded.unwrap_or(message).to_owned(), hint.to_owned())
        }
    };
    Problem { line, message, hint }
}
