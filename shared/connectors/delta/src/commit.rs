//! One atomic change to a table, before it is made.

use serde::{Deserialize, Serialize};
use tidemark_schema::Drops;

use crate::DataFile;

/// One atomic change to a table.
#[derive(Default)]
pub struct Commit {
    pub add: Vec<Staged>,
    pub remove: Vec<DataFile>,
    pub app_transactions: Vec<AppTransaction>,
    /// Kept in the commit's own entry, for [`Log::note`](crate::Log::note).
    pub note: Option<serde_json::Value>,
}

/// A durable file that no reader can see yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Staged {
    pub(crate) id: String,
    pub(crate) partition: String,
    pub(crate) bytes: i64,
    pub(crate) stats: String,
}

/// A number kept in the log that a commit moves on, such as the offset reached in a topic's partition.
#[derive(Clone, Debug)]
pub struct AppTransaction {
    pub name: String,
    /// What it must be for the commit to happen, if that matters; 0 stands for "never set" too.
    pub from: Option<i64>,
    pub to: i64,
}

/// What a commit is for.
pub(crate) enum Intent {
    Write,
    /// The rows stay as they are.
    Compact,
    /// The drops were worked out from that version, and hold for no other.
    Drop {
        drops: Drops,
        version: u64,
    },
    /// The log is to say what the writer's table does.
    Redefine {
        replaces_all: bool,
    },
    /// The same for its `history` alone.
    Configure,
}
