//! A *product* is a table together with its description, owner, access rule, inputs and checks, and with its model if
//! SQL computes it. Every table of a pipeline has one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono_tz::Tz;
use indexmap::IndexMap;
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::{Classify, Expectation, Recommend};

#[derive(Debug)]
pub struct Product {
    pub table: Arc<Table>,
    pub description: Option<String>,
    pub owner: Option<String>,
    /// The notes on columns, by column name.
    pub notes: IndexMap<String, String>,
    pub audience: Audience,
    /// The names of the pipeline's tables whose rows go into this table.
    pub inputs: Vec<String>,
    pub expectations: Vec<Expectation>,
    pub model: Option<Model>,
}

/// Who may read a table: a reader must be in at least one group of each list. `[[hr, sales], [eu]]` admits those who
/// are in `eu` and also in `hr` or `sales`, and no list admits everyone. A table without an `access` of its own has the
/// lists of all its inputs.
pub type Audience = Vec<Vec<String>>;

#[derive(Debug)]
pub struct Model {
    pub sql: String,
    pub work: Work,
    /// Whether the same inputs can give another result, as with `now()`.
    pub is_volatile: bool,
    pub schedule: Option<Schedule>,
    pub retries: u32,
    pub exports: Vec<Export>,
}

/// What becomes of the rows that a model's SQL gives.
#[derive(Debug)]
pub enum Work {
    /// The rows are stored as the table.
    Store,
    /// The table is what is learned from the rows.
    Classify(Classify),
    Recommend(Box<Recommend>),
    /// There is no SQL: the table collects the scores of its inputs, which are all the learners.
    GatherScores,
}

#[derive(Debug)]
pub struct Schedule {
    pub(crate) cron: croner::Cron,
    pub(crate) zone: Tz,
}

/// A file that gets each version of a model.
#[derive(Debug)]
pub struct Export {
    /// A URL, or a path from the data folder.
    pub(crate) folder: String,
    pub file: String,
    pub format: ExportFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExportFormat {
    Parquet,
    Json,
    JsonLines,
    Csv,
}

impl Product {
    pub fn is_learner(&self) -> bool {
        self.model.as_ref().is_some_and(|model| matches!(model.work, Work::Classify(_) | Work::Recommend(_)))
    }

    /// The names of the tables that the product's model and checks read, with repeats. A check may read the product's
    /// own table. The inputs of a stream or window are left out, because no SQL reads them from the lake.
    pub fn reads(&self) -> impl Iterator<Item = &String> {
        let inputs: &[String] = if self.model.is_some() { &self.inputs } else { &[] };
        inputs.iter().chain(self.expectations.iter().flat_map(|expectation| &expectation.reads))
    }
}

impl Schedule {
    /// Returns the first scheduled time after `time`, or `None` if there is none.
    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let whole_second = time.floor(tidemark_types::Span::seconds(1)).utc().with_timezone(&self.zone);
        let next = self.cron.find_next_occurrence(&whole_second, false).ok()?;
        Some(Timestamp::from_micros(next.timestamp_micros()))
    }
}

impl std::fmt::Display for Schedule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.cron.as_str(), self.zone)
    }
}

impl Export {
    /// The export's folder, in the form that `--lake` takes.
    pub fn location(&self, data_folder: &Path) -> PathBuf {
        if self.folder.contains("://") { PathBuf::from(&self.folder) } else { data_folder.join(&self.folder) }
    }
}

impl std::fmt::Display for Export {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.folder, self.file)
    }
}
