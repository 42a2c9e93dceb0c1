//! What makes a load the same as an earlier one, so that it is not loaded twice.

use tidemark_schema::{LoadSource, Receipt, Status, Table};

#[derive(Clone, PartialEq, Eq)]
pub enum LoadIdentity {
    /// A post with an `Idempotency-Key`.
    Key(Vec<u8>),
    /// A post without a key. It is recognised, by its content, only if the earlier post was cut short.
    Unfinished,
    /// A file, which is recognised by its content, permanently.
    File { force: bool },
    /// A load under `load: replace`. Only the stream's latest snapshot is recognised, by its content.
    Snapshot { force: bool },
}

/// A finished load that had the same identity and the same content as the current load.
pub struct EarlierLoad<'a> {
    pub receipt: &'a Receipt,
    /// Whether somebody has dropped the partition that held its rows.
    pub is_dropped: bool,
    /// Whether the stream's rules are known to have changed since.
    pub has_other_rules: bool,
}

impl LoadIdentity {
    /// Files and snapshots are identified by their content, whether or not they come with a key.
    pub fn of(source: LoadSource, stream: &Table, key: Option<Vec<u8>>, force: bool) -> Self {
        if stream.replacing.contains(&source) {
            Self::Snapshot { force }
        } else if source.brings_files() {
            Self::File { force }
        } else {
            key.map_or(Self::Unfinished, Self::Key)
        }
    }

    /// Whether the current load is to be answered with the earlier load's receipt instead of being stored.
    pub fn is_duplicate_of(&self, earlier: &EarlierLoad<'_>) -> bool {
        match self {
            Self::Key(_) => true,
            Self::Unfinished => false,
            // A snapshot's rejects cannot be replayed, so corrected rules have to see the whole file again.
            Self::Snapshot { .. } if earlier.has_other_rules && earlier.receipt.rejected > 0 => false,
            Self::File { force } | Self::Snapshot { force } => {
                !force && !earlier.is_dropped && earlier.receipt.status == Status::Loaded
            }
        }
    }
}
