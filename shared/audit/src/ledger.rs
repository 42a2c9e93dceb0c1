use std::fmt::Display;

use serde::Serialize;
use tidemark_pipeline::Table;
use tidemark_workers::Failure;

const EXAMPLES: usize = 5;

/// The result of an audit.
#[derive(Debug, Default, Serialize)]
pub struct Ledger {
    pub lines: Vec<Line>,
}

#[derive(Debug, Serialize)]
pub struct Line {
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

impl Ledger {
    pub fn balances(&self) -> bool {
        !self.lines.iter().any(|line| matches!(line.verdict, Verdict::Differs { .. }))
    }

    pub(crate) fn record(&mut self, table: &Table, check: &'static str, outcome: Result<Verdict, Failure>) {
        let verdict =
            outcome.unwrap_or_else(|failure| Verdict::Differs { count: 1, examples: vec![failure.to_string()] });
        self.lines.push(Line { table: table.to_string(), check, verdict });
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
        if self.examples.len() < EXAMPLES {
            self.examples.push(difference.to_string());
        }
    }

    /// `checked` says how much agrees, if all does.
    pub fn verdict(self, checked: impl Display) -> Verdict {
        match self.count {
            0 => Verdict::Ok { checked: checked.to_string() },
            count => Verdict::Differs { count, examples: self.examples },
        }
    }
}
