//! The description of one atomic change to a table, which a writer stages and then commits.

use serde::{Deserialize, Serialize};
use tidemark_schema::Drops;

use crate::DataFile;

/// One atomic change to a table.
#[derive(Default)]
pub struct Commit {
    pub add: Vec<StagedFile>,
    pub remove: Vec<DataFile>,
    pub app_transactions: Vec<AppTransaction>,
    /// Stored in the commit's log entry, for [`Log::note`](crate::Log::note).
    pub note: Option<serde_json::Value>,
}

/// A durable file that no reader can see yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagedFile {
    /// The file's name in `_staging`, which becomes part of its published name.
    pub(crate) id: String,
    /// The partition column's value; empty if the table has none.
    pub(crate) partition: String,
    pub(crate) bytes: i64,
    /// The file's statistics, in the JSON of the log.
    pub(crate) stats: String,
}

/// A Delta application transaction: a named number in the log that a commit advances, such as the offset reached in a
/// topic's partition.
#[derive(Clone, Debug)]
pub struct AppTransaction {
    pub name: String,
    /// The value that the log must have for the commit to happen; 0 also matches "never set". `None` skips the check.
    pub from: Option<i64>,
    pub to: i64,
}

/// What a commit is for.
pub(crate) enum Intent {
    Write,
    /// Rewrites files without changing the rows.
    Compact,
    /// Stores `drops`, the new record of the partitions that were removed permanently. It was computed from `version`
    /// of the log, and the commit fails on any other.
    Drop {
        drops: Drops,
        version: u64,
    },
    /// Stores the definition of the writer's table in the log.
    Redefine {
        /// Whether the commit must remove every file, because no file of the old definition can stay.
        replaces_all: bool,
    },
    /// Stores only the table's `history` setting in the log.
    ConfigureHistory,
}
