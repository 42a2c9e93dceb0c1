//! Reports schema drift: a load has columns that no field of its stream takes, or lacks optional ones. Drift is
//! reported as a failed check that only warns, so it is recorded and notified like any other [`Finding`].

use tidemark_config::{Finding, OnFail};
use tidemark_schema::{Receipt, Status};
use tidemark_types::{Timestamp, printable};

use crate::digest;

/// The name, and the kind, of these findings.
pub const DRIFT: &str = "schema_drift";
/// The most extra columns, and the most missing ones, that a finding's `detail` names.
const MAX_NAMES_SHOWN: usize = 20;

/// Returns the load's schema drift, if it has any. The finding's id is a hash of the extra and missing columns, so the
/// same drift is recorded once, however many loads have it.
pub fn drift(pipeline: &str, stream: &str, file: &str, receipt: &Receipt, at: Timestamp) -> Option<Finding> {
    let differing_columns = receipt.ignored_columns.len() + receipt.missing_columns.len();
    if differing_columns == 0 || receipt.status == Status::Refused {
        return None;
    }
    // Recorded ids are hashes of this text, so rewording it would report every known drift again.
    let in_full = describe(receipt, usize::MAX);
    let shown = describe(receipt, MAX_NAMES_SHOWN);
    Some(Finding {
        id: digest([pipeline, stream, in_full.as_str()]),
        run_id: Some(receipt.load_id.clone()),
        table: stream.to_owned(),
        version: None,
        name: DRIFT.to_owned(),
        kind: DRIFT.to_owned(),
        on_fail: OnFail::Warn,
        passed: false,
        observed: Some(differing_columns as f64),
        detail: printable(format!("{file}: {shown}").as_bytes()),
        checked_at: at,
        is_newly_failing: true,
    })
}

/// Names the extra columns and the missing ones, up to `max_names` of each.
fn describe(receipt: &Receipt, max_names: usize) -> String {
    let extra = &receipt.ignored_columns;
    let missing = &receipt.missing_columns;
    let mut differences = Vec::new();
    if !extra.is_empty() {
        differences.push(format!("no field takes {}", sorted_list(extra, max_names)));
    }
    if !missing.is_empty() {
        differences.push(format!("no column has {}", sorted_list(missing, max_names)));
    }
    differences.join(", and ")
}

/// The names are sorted, so that the same columns in another order are the same drift.
fn sorted_list(names: &[String], max_names: usize) -> String {
    let mut quoted = Vec::from_iter(names.iter().map(|name| format!("`{name}`")));
    quoted.sort();
    quoted.truncate(max_names);
    let list = quoted.join(", ");
    match names.len() - quoted.len() {
        0 => list,
        left_out => format!("{list} and {left_out} more"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finding(extra: &[&str], missing: &[&str]) -> Finding {
        let receipt = serde_json::json!({
            "load_id": "load",
            "status": "loaded",
            "received": 1,
            "accepted": 1,
            "rejected": 0,
            "filtered": 0,
            "duplicate": false,
            "errors": [],
            "ignored_columns": extra,
            "missing_columns": missing,
        });
        let receipt: Receipt = serde_json::from_value(receipt).unwrap();
        drift("p", "s", "s.csv", &receipt, Timestamp::MIN).unwrap()
    }

    #[test]
    fn drifts_that_differ_only_beyond_the_names_shown_have_different_ids() {
        let shown = Vec::from_iter((0..MAX_NAMES_SHOWN).map(|number| format!("a{number}")));
        let [one, other] = ["y", "z"].map(|last| {
            let extra = Vec::from_iter(shown.iter().map(String::as_str).chain([last]));
            finding(&extra, &[])
        });
        assert!(one.detail.ends_with("` and 1 more"), "{}", one.detail);
        assert_eq!(one.detail, other.detail);
        assert_ne!(one.id, other.id);
    }

    #[test]
    fn a_drift_whose_names_are_all_shown_keeps_its_released_id() {
        let released = digest(["p", "s", "no field takes `c`, `d`, and no column has `b`"]);
        assert_eq!(finding(&["d", "c"], &["b"]).id, released);
    }
}
