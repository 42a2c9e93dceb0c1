//! Loads whose columns are not those of their stream.

use tidemark_config::{Finding, OnFail};
use tidemark_schema::{Receipt, Status};
use tidemark_types::{Timestamp, printable};

use crate::digest;

/// The name, and the kind, of these findings.
pub const DRIFT: &str = "schema_drift";
const NAMES_SHOWN: usize = 20;

/// Its id comes from the columns, so each way of differing is recorded once, however many loads have it.
pub fn drift(pipeline: &str, stream: &str, file: &str, receipt: &Receipt, at: Timestamp) -> Option<Finding> {
    let describe = |names: &[String], what: &str| {
        let mut names = Vec::from_iter(names.iter().map(|name| format!("`{name}`")));
        names.sort();
        let more =
            if names.len() > NAMES_SHOWN { format!(" and {} more", names.len() - NAMES_SHOWN) } else { String::new() };
        names.truncate(NAMES_SHOWN);
        (!names.is_empty()).then(|| format!("{what} {}{more}", names.join(", ")))
    };
    let (new, missing) = (&receipt.ignored_columns, &receipt.missing_columns);
    let differences =
        Vec::from_iter(describe(new, "no field takes").into_iter().chain(describe(missing, "no column has")));
    let differences =
        Some(differences.join(", and ")).filter(|it| !it.is_empty() && receipt.status != Status::Refused)?;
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
