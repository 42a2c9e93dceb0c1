//! The result of an audit. An [`AuditReport`] has a verdict for each check on each table, and is what the command
//! prints. An [`AuditSummary`] has only the counts, and is stored in the lake for the console.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use tidemark_delta::{Lake, LakeError, LooseFile};
use tidemark_schema::Table;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

const MAX_EXAMPLES: usize = 5;

/// The result of an audit.
#[derive(Debug, Default)]
pub struct AuditReport {
    pub checks: Vec<CheckResult>,
}

#[derive(Debug, Serialize)]
pub struct CheckResult {
    pub table: String,
    /// What was compared, such as `topic = lake`.
    pub check: &'static str,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Debug, Serialize)]
#[serde(tag = "verdict", rename_all = "lowercase")]
pub enum Verdict {
    /// Everything agrees. `checked` says how much was compared, such as `rows: 120`.
    Ok { checked: String },
    /// There are `count` differences, and `examples` describes the first few.
    Differs { count: usize, examples: Vec<String> },
    /// The check does not apply, or cannot be decided now. That is not a difference.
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
pub struct AuditSummary {
    pub ended_at: String,
    pub checks: Vec<CheckSummary>,
}

#[derive(Serialize, Deserialize)]
pub struct CheckSummary {
    pub table: String,
    pub check: String,
    /// `None` if it could not be checked.
    pub differences: Option<usize>,
}

impl AuditSummary {
    pub async fn read(lake: &Lake, pipeline: &str) -> Result<Option<Self>, LakeError> {
        let content = Self::file(lake, pipeline)?.read().await?;
        Ok(content.and_then(|text| serde_json::from_slice(&text).ok()))
    }

    fn file(lake: &Lake, pipeline: &str) -> Result<LooseFile, LakeError> {
        lake.file(&format!("{pipeline}/_audit.json"))
    }
}

impl AuditReport {
    /// Stores the audit's [`AuditSummary`] in the lake.
    pub async fn store(&self, lake: &Lake, pipeline: &str) -> Result<(), Failure> {
        let summarize = |CheckResult { table, check, verdict }: &CheckResult| {
            let differences = match verdict {
                Verdict::Ok { .. } => Some(0),
                Verdict::Differs { count, .. } => Some(*count),
                Verdict::Unchecked { .. } => None,
            };
            CheckSummary { table: table.clone(), check: (*check).to_owned(), differences }
        };
        let summary = AuditSummary {
            ended_at: Timestamp::now().to_string(),
            checks: self.checks.iter().map(summarize).collect(),
        };
        Ok(AuditSummary::file(lake, pipeline)?.write(serde_json::to_vec(&summary)?).await?)
    }

    /// Whether no check has found a difference.
    pub fn has_no_differences(&self) -> bool {
        !self.checks.iter().any(|check| matches!(check.verdict, Verdict::Differs { .. }))
    }

    /// Adds the outcome of a check. An error counts as one difference, so that an audit cannot pass by failing to read.
    pub(crate) fn record(&mut self, table: &Table, check: &'static str, outcome: Result<Verdict, Failure>) {
        let verdict =
            outcome.unwrap_or_else(|failure| Verdict::Differs { count: 1, examples: vec![failure.to_string()] });
        self.checks.push(CheckResult { table: table.to_string(), check, verdict });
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
