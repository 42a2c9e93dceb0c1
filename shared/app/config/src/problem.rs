//! Mistakes in a pipeline file, and the report that shows each with its line and a hint.

use std::fmt::Write;
use std::path::{Path, PathBuf};

/// One mistake in a pipeline file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Counted from 1.
    pub line: usize,
    pub message: String,
    pub hint: String,
}

#[derive(Debug, thiserror::Error)]
pub enum PipelineError {
    #[error("cannot read {}: {cause}\n  hint: name a pipeline.yaml, or the folder that holds one", path.display())]
    Unreadable { path: PathBuf, cause: std::io::Error },
    #[error("{}", report(path, text, problems))]
    Mistakes { path: PathBuf, text: String, problems: Vec<Problem> },
}

fn report(path: &Path, text: &str, problems: &[Problem]) -> String {
    let mut report = String::new();
    for Problem { line, message, hint } in problems {
        let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default().trim();
        let _ = write!(report, "{}:{line}: {message}\n  {line} | {source}\n  hint: {hint}\n\n", path.display());
    }
    report.trim_end().to_owned()
}
