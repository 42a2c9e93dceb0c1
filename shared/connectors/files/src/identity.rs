//! What makes a load the same as an earlier one, so that it is not loaded twice.

use tidemark_schema::{LoadSource, Receipt, Status, Table};

/// How a load is recognised when it is sent again. With `force`, the sender asks to load the same content once more.
#[derive(Clone, PartialEq, Eq)]
pub enum LoadIdentity {
    /// A post with an `Idempotency-Key`.
    Key(Vec<u8>),
    /// A post without a key. If an earlier post of the same content was left half loaded, this one finishes it. If that
    /// post was loaded in full, the content is loaded again.
    Unfinished,
    /// A file, which is recognised by its content, permanently.
    File { force: bool },
    /// A load under `load: replace`. Its content is compared only with that of the stream's latest such load.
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
