//! Takes a load's receipt and gives a finding if the load's columns are not those of its stream.

use tidemark_config::{Finding, OnFail};
use tidemark_schema::{Receipt, Status};
use tidemark_types::{Timestamp, printable};

use crate::digest;

/// The name, and the kind, of these findings.
pub const DRIFT: &str = "schema_drift";
const NAMES_SHOWN: usize = 20;

/// Returns the load's schema drift, if it has any. The finding's id comes from the columns, so each way of differing is
/// recorded once, however many loads have it.
pub fn drift(pipeline: &str, stream: &str, file: &str, receipt: &Receipt, at: Timestamp) -> Option<Finding> {
    let describe = |names: &[String], what: &str| {
        let mut names = Vec::from_iter(names.iter().map(|name| format!("`{name}`")));
        names.sort();
        let more =
            if names.len() > NAMES_SHOWN { format!(" and {} more", names.len() - NAMES_SHOWN) } else { String::new() };
        names.truncate(NAMES_SHOWN);
        (!names.is_empty()).then(|| format!("{what} {}{more}", names.join(", ")))
    };
    let new = &receipt.ignored_columns;
    let missing = &receipt.missing_columns;
    let mut differences = Vec::new();
    differences.extend(describe(new, "no field takes"));
    differences.extend(describe(missing, "no column has"));
    if differences.is_empty() || receipt.status == Status::Refused {
        return None;
    }
    let differences: String = differences.join(", and ");
    Some(Finding {
        id: digest([pipeline, stream, &differences]),
        run_id: Some(receipt.load_id.clone()),
        table: stream.to_owned(),
        version: None,
        name: DRIFT.to_owned(),
        kind: DRIFT.to_owned(),
        on_fail: OnFail::Warn,
        passed: false,
        observed: Some((new.len() + missing.len()) as f64),
        detail: printable(format!("{file}: {differences}").as_bytes()),
        checked_at: at,
        is_news: true,
    })
}
