//! Takes a stream as the pipeline file has it, and gives a hash of the rules by which it accepts or rejects rows. Under
//! `load: replace`, a file that had rejects is no duplicate once this hash has changed, so it can be loaded again.

use serde_json::Value;
use tidemark_plan::RulesHash;

use crate::spec::Text;

/// The keys of a stream that have no bearing on which rows it accepts.
const IGNORED_KEYS: [&str; 17] = [
    "access",
    "columns",
    "description",
    "expect",
    "folder",
    "history",
    "http",
    "kafka",
    "lake",
    "owner",
    "partition",
    "postgres",
    "raw",
    "retain",
    "sync_deletes",
    "topic",
    "url",
];

/// `file` is the pipeline file as untyped values. If the stream cannot be found in it, as when its name comes from a
/// variable, the whole file is hashed.
pub(crate) fn rules_hash(file: &Value, stream: &str) -> RulesHash {
    let whole = serde_json::json!({"file": file});
    let stream = file["streams"].get(stream).unwrap_or(&whole);
    let rules = stream.as_object().into_iter().flatten().filter(|(key, _)| !IGNORED_KEYS.contains(&key.as_str()));
    let mut rules = Vec::from_iter(rules.map(|(key, value)| (key, expanded(value))));
    // Only the stream's own keys are sorted. Inside their values order can matter, as it does for `fields`.
    rules.sort_by_key(|(key, _)| *key);
    let hash = blake3::hash(serde_json::json!(rules).to_string().as_bytes());
    RulesHash(hash.as_bytes().first_chunk().map_or(0, |start| u64::from_be_bytes(*start)))
}

/// Returns the value with each `${VAR}` filled in and every scalar as text, so that `5` and `'5'` hash alike.
fn expanded(value: &Value) -> Value {
    match value {
        Value::String(text) => Text::expanded(text, 0).map_or_else(|_| text.clone(), |text| text.value).into(),
        Value::Array(items) => items.iter().map(expanded).collect(),
        Value::Object(entries) => entries.iter().map(|(key, value)| (key.clone(), expanded(value))).collect(),
        other => other.to_string().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Pipeline;

    fn hash(stream: &str) -> RulesHash {
        Pipeline::parse(&format!("name: p\nstreams:\n  s:\n{stream}"), "p.yaml".as_ref()).unwrap().streams[0].rules
    }

    #[test]
    fn only_a_change_of_rules_changes_the_hash() {
        let first = hash("    key: n\n    fields: {n: {type: int, max: 5}}");
        let reworded = "    # A note.\n    owner: ops\n    fields:\n      n: {type: 'int', max: '5'}\n    key: n";
        assert_eq!(hash(reworded), first);
        assert_ne!(hash("    key: n\n    fields: {n: {type: int, max: 6}}"), first);
        let odd = "    description: .inf\n    fields: {y: {type: text, from: [2024, .nan]}}";
        assert_eq!(hash(odd), hash(&format!("    # A note.\n{odd}")));
    }
}
