//! Takes a stream's open rejects and gives their counts by reason.

use std::cmp::Reverse;

use indexmap::IndexMap;
use serde::Serialize;

use crate::{LoadHistory, Rejects, Result};

/// The rejects that have the same reason, and the first of them.
#[derive(Serialize)]
pub struct Reason {
    pub count: u64,
    pub code: String,
    pub column: Option<String>,
    pub reason: String,
    pub value: Option<String>,
    pub file_name: Option<String>,
    pub line: Option<u64>,
    /// The column and the reason together.
    #[serde(skip)]
    pub why: String,
}

impl Rejects<'_> {
    /// Returns the reasons of the open rejects, the most common first.
    pub fn reasons(&self, history: &LoadHistory) -> Result<Vec<Reason>> {
        let mut reasons = IndexMap::new();
        let non_empty = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        self.each(history, |reject| {
            let first = || Reason {
                count: 0,
                code: reject.code.to_owned(),
                column: non_empty(reject.column),
                reason: reject.reason.to_owned(),
                value: non_empty(reject.value),
                file_name: non_empty(reject.file_name),
                line: reject.line.parse().ok(),
                why: reject.why(),
            };
            reasons.entry(reject.why()).or_insert_with(first).count += 1;
            Ok(())
        })?;
        let mut reasons = Vec::from_iter(reasons.into_values());
        reasons.sort_by_key(|reason| Reverse(reason.count));
        Ok(reasons)
    }
}
