//! Checks of a whole table, and their results.

use serde::{Deserialize, Serialize};
use tidemark_plan::Tolerance;
use tidemark_types::{Span, Timestamp, counted, grouped};

use crate::spec::OnFail;

/// So that 95 of 100 rows are 95%, however floats round.
const ROUNDING: f64 = 1e-12;

#[derive(Debug)]
pub struct Expectation {
    /// No other of the table has it.
    pub name: String,
    pub kind: &'static str,
    pub on_fail: OnFail,
    /// It gives one row, with the fields of a [`Measure`] in their order. Freshness by the last change needs none.
    pub sql: Option<String>,
    /// The names of the tables that it is about.
    pub reads: Vec<String>,
    pub(crate) bar: Bar,
}

/// What a measure must reach.
#[derive(Debug)]
pub(crate) enum Bar {
    /// With what the rows that fail do, as in "have no `id`".
    Failures(Tolerance, String),
    /// In percent, and of which column.
    Complete(f64, String),
    Count([Option<i64>; 2]),
    Age(Span),
}

#[derive(Debug, Default)]
pub struct Measure {
    pub checked: i64,
    pub failed: i64,
    pub example: Option<String>,
    pub latest: Option<Timestamp>,
}

pub struct Judgement {
    pub passed: bool,
    /// The rows that fail; for `complete` a share, for `row_count` the rows, and for `freshness` seconds.
    pub observed: Option<f64>,
    pub detail: String,
    /// When the same measure will no longer pass.
    pub expires: Option<Timestamp>,
}

/// A row of `tidemark.checks`.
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
    /// It may quote users' data.
    pub detail: String,
    pub checked_at: Timestamp,
    /// Whether it fails, and did not the time before.
    pub is_news: bool,
}

impl Finding {
    pub fn blocks(&self) -> bool {
        !self.passed && self.on_fail == OnFail::Block
    }
}

impl Expectation {
    pub fn judge(&self, measure: &Measure, now: Timestamp) -> Judgement {
        let &Measure { checked, failed, ref example, latest } = measure;
        let rows = counted(checked, "row");
        let plain = |passed, observed, detail| Judgement { passed, observed: Some(observed), detail, expires: None };
        match &self.bar {
            Bar::Failures(tolerance, complaint) => {
                let example = example.as_ref().map(|it| format!(", such as `{it}`")).unwrap_or_default();
                let detail = format!("{} of {rows} {complaint}{example}", grouped(failed.unsigned_abs()));
                plain(tolerance.allows(failed.unsigned_abs(), checked.unsigned_abs()), failed as f64, detail)
            }
            Bar::Complete(least, column) => {
                let share = if checked == 0 { 1.0 } else { (checked - failed) as f64 / checked as f64 };
                let shown = (share * 1000.0 + ROUNDING).floor() / 10.0;
                let detail = format!("{shown}% of {rows} have `{column}`, and {least}% should");
                plain(share + ROUNDING >= least / 100.0, share, detail)
            }
            Bar::Count([least, most]) => {
                let too_few = least.filter(|least| checked < *least).map(|least| format!(", fewer than {least}"));
                let breach = too_few.or(most.filter(|most| checked > *most).map(|most| format!(", more than {most}")));
                plain(breach.is_none(), checked as f64, format!("it has {rows}{}", breach.unwrap_or_default()))
            }
            Bar::Age(most) => {
                let expires = latest.map(|latest| latest + *most).filter(|expires| *expires > now);
                let detail = match (latest, expires) {
                    (None, _) => "it has no time to go by".to_owned(),
                    (Some(latest), None) => format!("its latest data is from {latest}, more than {most} ago"),
                    (Some(latest), Some(_)) => format!("its latest data is from {latest}"),
                };
                let observed = latest.map(|latest| now.micros().saturating_sub(latest.micros()) as f64 / 1e6);
                Judgement { passed: expires.is_some(), observed, detail, expires }
            }
        }
    }
}
