//! Parses a cell of text into a list: a JSON array, a Postgres or Python literal, or items between separators.

use serde_json::value::RawValue;

pub(super) fn read(text: &str, separator: &str) -> Vec<Option<String>> {
    if let Some(items) = json(text) {
        return items;
    }
    if separator == ","
        && let Some(items) = bracketed(text)
    {
        return items;
    }
    let items = text.split(separator).map(str::trim).filter(|item| !item.is_empty());
    items.map(|item| Some(item.to_owned())).collect()
}

fn json(text: &str) -> Option<Vec<Option<String>>> {
    if !text.starts_with('[') {
        return None;
    }
    let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    // An item that is neither a string nor null keeps its JSON text.
    let texts = items.iter().map(|item| serde_json::from_str(item.get()).unwrap_or_else(|_| Some(item.to_string())));
    Some(texts.collect())
}

/// Parses a Postgres array, `{a,"b c",NULL}`, or a Python list, `['a', "it's", None]`.
fn bracketed(text: &str) -> Option<Vec<Option<String>>> {
    let within = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let (mut rest, quotes, null) = match (within('{', '}'), within('[', ']')) {
        (Some(inside), _) => (inside.trim_start(), "\"", "NULL"),
        (_, inside) => (inside?.trim_start(), "\"'", "None"),
    };
    let mut items = Vec::new();
    while let Some(first) = rest.chars().next() {
        if quotes.contains(first) {
            let (item, after) = quoted(&rest[1..], first)?;
            items.push(Some(item));
            rest = after.trim_start();
        } else {
            let (item, after) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
            let item = item.trim();
            // `[draft], [final]` is a plain list after all.
            if item.contains(['[', ']', '{', '}']) {
                return None;
            }
            items.push((item != null).then(|| item.to_owned()));
            rest = after;
        }
        if !rest.is_empty() {
            rest = rest.strip_prefix(',')?.trim_start();
        }
    }
    Some(items)
}

/// The text up to the closing quote, and what follows that.
fn quoted(text: &str, quote: char) -> Option<(String, &str)> {
    let mut item = String::new();
    let mut rest = text.chars();
    loop {
        match rest.next()? {
            '\\' => match rest.next()? {
                escaped @ ('\\' | '"' | '\'') => item.push(escaped),
                other => item.extend(['\\', other]),
            },
            closing if closing == quote => return Some((item, rest.as_str())),
            other => item.push(other),
        }
    }
}
