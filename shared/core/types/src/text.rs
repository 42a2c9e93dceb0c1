//! Formats bytes, counts and suggestions for messages to users.

use std::fmt::Write;

/// Any bytes as text that every store can hold. What is not UTF-8, and NUL, is written like `\xE9`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\0', r"\x00"));
        for byte in chunk.invalid() {
            let _ = write!(text, r"\x{byte:02X}");
        }
    }
    text
}

/// A count with its noun, like `1 row` and `330,327 rows`.
pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count.unsigned_abs()), if count == 1 { "" } else { "s" })
}

/// A number with commas between its thousands.
pub fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// A hint that names the closest of `known`, or lists them all if none is close.
pub fn nearest<'a>(wanted: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let distance = |name: &str| strsim::damerau_levenshtein(&wanted.to_lowercase(), &name.to_lowercase());
    let is_close =
        |name: &str| distance(name) <= wanted.len().div_ceil(3) || (wanted.len() > 2 && name.starts_with(wanted));
    match known.iter().min_by_key(|name| distance(name)) {
        Some(name) if is_close(name) => {
            format!("did you mean `{name}`?")
        }
        Some(_) => format!("choose from: {}", known.join(", ")),
        None => "there are none".to_owned(),
    }
}
