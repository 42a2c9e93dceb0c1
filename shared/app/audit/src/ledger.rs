//! Takes the verdict of each check and gives the audit's result, and the summary of it that is stored in the lake.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use tidemark_delta::{Lake, LakeError, LooseFile};
use tidemark_schema::Table;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

const MAX_EXAMPLES: usize = 5;

/// The result of an audit.
#[derive(Debug, Default, Serialize)]
pub struct AuditReport {
    pub lines: Vec<CheckResult>,
}

#[derive(Debug, Serialize)]
pub struct CheckResult {
    pub table: String,
    pub check: &'static str,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Debug, Serialize)]
#[serde(tag = "verdict", rename_all = "lowercase")]
pub enum Verdict {
    Ok { checked: String },
    Differs { count: usize, examples: Vec<String> },
    Unchecked { reason: String },
}

/// The differences that one check finds.
#[derive(Default)]
pub(crate) struct Differences {
    count: usize,
    examples: Vec<String>,
}

/// The last audit of a pipeline, as the lake keeps it for the console. It has no values from the rows.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub ended_at: String,
    pub checks: Vec<Outcome>,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub table: String,
    pub check: String,
    /// `None` if it could not be checked.
    pub differences: Option<usize>,
}

impl Summary {
    pub async fn read(lake: &Lake, pipeline: &str) -> Result<Option<Self>, LakeError> {
        let content = Self::file(lake, pipeline)?.read().await?;
        Ok(content.and_then(|text| serde_json::from_slice(&text).ok()))
    }

    fn file(lake: &Lake, pipeline: &str) -> Result<LooseFile, LakeError> {
        lake.file(&format!("{pipeline}/_audit.json"))
    }
}

impl AuditReport {
    /// Stores the audit's [`Summary`] in the lake.
    pub async fn store(&self, lake: &Lake, pipeline: &str) -> Result<(), Failure> {
        let outcome = |CheckResult { table, check, verdict }: &CheckResult| {
            let differences = match verdict {
                Verdict::Ok { .. } => Some(0),
                Verdict::Differs { count, .. } => Some(*count),
                Verdict::Unchecked { .. } => None,
            };
            Outcome { table: table.clone(), check: (*check).to_owned(), differences }
        };
        let summary =
            Summary { ended_at: Timestamp::now().to_string(), checks: self.lines.iter().map(outcome).collect() };
        Ok(Summary::file(lake, pipeline)?.write(serde_json::to_vec(&summary)?).await?)
    }

    /// Whether no check has found a difference.
    pub fn has_no_differences(&self) -> bool {
        !self.lines.iter().any(|line| matches!(line.verdict, Verdict::Differs { .. }))
    }

    pub(crate) fn record(&mut self, table: &Table, check: &'static str, outcome: Result<Verdict, Failure>) {
        let verdict =
            outcome.unwrap_or_else(|failure| Verdict::Differs { count: 1, examples: vec![failure.to_string()] });
        self.lines.push(CheckResult { table: table.to_string(), check, verdict });
    }
}

impl Verdict {
    pub(crate) fn unchecked(reason: &str) -> Self {
        Self::Unchecked { reason: reason.to_owned() }
    }
}

impl Differences {
    pub fn add(&mut self, difference: impl Display) {
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(difference.to_string());
        }
    }

    /// Returns the check's verdict. `checked` says how much was compared, and is shown if there is no difference.
    pub fn verdict(self, checked: impl Display) -> Verdict {
        match self.count {
            0 => Verdict::Ok { checked: checked.to_string() },
            count => Verdict::Differs { count, examples: self.examples },
        }
    }
}
