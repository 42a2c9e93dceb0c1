//! Data quality checks of a whole table: takes what a check's SQL measured, and gives a pass or a failure.

use serde::{Deserialize, Serialize};
use tidemark_plan::Tolerance;
use tidemark_types::{Span, Timestamp, counted, grouped};

use crate::spec::OnFail;

/// Added to a share so that 95 of 100 rows count as 95%, however floats round.
const EPSILON: f64 = 1e-12;

/// One compiled entry of a table's `expect`, which the docs call a check.
#[derive(Debug)]
pub struct Expectation {
    /// Unique among the table's expectations.
    pub name: String,
    pub kind: &'static str,
    pub on_fail: OnFail,
    /// A query that gives one row, with the fields of a [`Measurement`] in their order. `None` for a freshness check
    /// that goes by the table's last change.
    pub sql: Option<String>,
    /// The names of the tables that the check reads.
    pub reads: Vec<String>,
    /// The threshold. This field's name and its variants are part of the `Debug` text, which is hashed to tell whether
    /// a table's checks have changed.
    pub(crate) bar: Threshold,
}

/// What a [`Measurement`] must satisfy for its check to pass.
#[derive(Debug)]
pub(crate) enum Threshold {
    /// How many rows may fail, and a phrase that describes the failing rows, such as "have no `id`".
    Failures(Tolerance, String),
    /// The minimum percentage of rows that have a value, and the column that is checked.
    Complete(f64, String),
    /// The minimum and the maximum number of rows.
    Count([Option<i64>; 2]),
    /// The maximum age of the latest data.
    Age(Span),
}

/// What a check's SQL found: how many rows it checked, how many failed, one failing value, and the latest time.
#[derive(Debug, Default)]
pub struct Measurement {
    pub checked: i64,
    pub failed: i64,
    pub example: Option<String>,
    pub latest: Option<Timestamp>,
}

pub struct CheckOutcome {
    pub passed: bool,
    /// The number of failing rows. For `complete` it is a share, for `row_count` the number of rows, and for
    /// `freshness` the age in seconds.
    pub observed: Option<f64>,
    pub detail: String,
    /// When the check must be run again although the table has not changed. A `freshness` check that passes expires
    /// when its data becomes too old.
    pub expires: Option<Timestamp>,
}

/// The result of one check on one version of a table, whether it passed or failed. It is a row of `tidemark.checks`,
/// and is also stored in the table's `_checks.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub id: String,
    /// The run that made the rows, or the load that brought them.
    pub run_id: Option<String>,
    pub table: String,
    /// `None` for rows that were not published, and for a load.
    pub version: Option<u64>,
    pub name: String,
    pub kind: String,
    pub on_fail: OnFail,
    pub passed: bool,
    pub observed: Option<f64>,
    /// The result in words, which may quote users' data.
    pub detail: String,
    pub checked_at: Timestamp,
    /// Whether the check fails now and did not fail the time before. Only then is a notification sent.
    #[serde(rename = "is_news")]
    pub is_newly_failing: bool,
}

impl Finding {
    pub fn blocks(&self) -> bool {
        !self.passed && self.on_fail == OnFail::Block
    }
}

impl Expectation {
    pub fn judge(&self, measure: &Measurement, now: Timestamp) -> CheckOutcome {
        let &Measurement { checked, failed, ref example, latest } = measure;
        let rows = counted(checked, "row");
        let judgement =
            |passed, observed, detail| CheckOutcome { passed, observed: Some(observed), detail, expires: None };
        match &self.bar {
            Threshold::Failures(tolerance, complaint) => {
                let example = example.as_ref().map(|value| format!(", such as `{value}`")).unwrap_or_default();
                let detail = format!("{} of {rows} {complaint}{example}", grouped(failed.unsigned_abs()));
                let passed = tolerance.allows(failed.unsigned_abs(), checked.unsigned_abs());
                judgement(passed, failed as f64, detail)
            }
            Threshold::Complete(min_percent, column) => {
                let share = if checked == 0 { 1.0 } else { (checked - failed) as f64 / checked as f64 };
                let percent = (share * 1000.0 + EPSILON).floor() / 10.0;
                let detail = format!("{percent}% of {rows} have `{column}`, and {min_percent}% should");
                judgement(share + EPSILON >= min_percent / 100.0, share, detail)
            }
            Threshold::Count([min, max]) => {
                let violation = match (*min, *max) {
                    (Some(min), _) if checked < min => Some(format!(", fewer than {min}")),
                    (_, Some(max)) if checked > max => Some(format!(", more than {max}")),
                    _ => None,
                };
                let passed = violation.is_none();
                let detail = format!("it has {rows}{}", violation.unwrap_or_default());
                judgement(passed, checked as f64, detail)
            }
            Threshold::Age(max_age) => {
                let expires = latest.map(|latest| latest + *max_age).filter(|expires| *expires > now);
                let detail = match (latest, expires) {
                    (None, _) => "it has no time to go by".to_owned(),
                    (Some(latest), None) => format!("its latest data is from {latest}, more than {max_age} ago"),
                    (Some(latest), Some(_)) => format!("its latest data is from {latest}"),
                };
                let observed = latest.map(|latest| now.micros().saturating_sub(latest.micros()) as f64 / 1e6);
                CheckOutcome { passed: expires.is_some(), observed, detail, expires }
            }
        }
    }
}
