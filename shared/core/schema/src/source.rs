//! The ways in which a load can arrive.

use serde::{Deserialize, Serialize};

/// How a row arrived: its `_source`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LoadSource {
    Http,
    /// `tidemark run`.
    File,
    /// A post that is marked as a whole file, as those of `tidemark send` are.
    Send,
    Folder,
    Url,
    Kafka,
    /// Rejected rows that are loaded again.
    Replay,
}

impl LoadSource {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::File => "file",
            Self::Send => "send",
            Self::Folder => "folder",
            Self::Url => "url",
            Self::Kafka => "kafka",
            Self::Replay => "replay",
        }
    }

    /// Whether this source delivers whole files. Their content identifies them, so the same file is a duplicate however
    /// much later it comes again.
    pub fn brings_files(self) -> bool {
        matches!(self, Self::File | Self::Send | Self::Folder | Self::Url)
    }
}
