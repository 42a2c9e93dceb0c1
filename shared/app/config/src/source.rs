//! The ways in.

use std::path::PathBuf;

use globset::GlobMatcher;
use serde::{Deserialize, Serialize};
use tidemark_types::Span;

use crate::Topic;
use crate::spec::{LoadMode, StreamSpec};

/// How a row arrived: its `_source`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Http,
    /// `tidemark run`.
    File,
    Send,
    Folder,
    Url,
    Kafka,
    Replay,
}

#[derive(Debug)]
pub struct Folder {
    /// Relative to the data folder.
    pub path: PathBuf,
    pub glob: GlobMatcher,
    pub settle: Span,
    /// These two are relative to `path`.
    pub archive: PathBuf,
    pub failed: PathBuf,
}

/// Its address and headers may hold secrets, which neither `Display` nor `Debug` shows.
pub struct Url {
    pub address: url::Url,
    pub every: Span,
    pub max_bytes: u64,
    pub headers: Vec<(String, String)>,
    /// Where a redirect may lead, the address's own origin included.
    pub origins: Vec<url::Origin>,
}

pub struct ForeignTopic {
    pub name: String,
    pub schema: Option<String>,
    pub registry: Option<url::Url>,
    /// The group that its reader gives as its own, and never joins.
    pub group: Option<String>,
    /// With `None`, it is in Tidemark's own cluster, and the rest does not apply.
    pub brokers: Option<String>,
    pub tls: bool,
    pub authority: Option<PathBuf>,
    /// The mechanism as SASL names it, the user and the password.
    pub login: Option<[String; 3]>,
    /// Where the offsets reached are kept.
    pub journal: Topic,
}

impl ForeignTopic {
    /// Names the topic in Tidemark's records, where its own name could be that of one of ours.
    pub fn handle(&self) -> String {
        format!("{}/{}", self.journal.name, self.name)
    }
}

impl Source {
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

    /// Whether a load that comes this way is known by its content, for good.
    pub fn brings_files(self) -> bool {
        matches!(self, Self::File | Self::Send | Self::Folder | Self::Url)
    }

    /// Where a stream fetches its own files, rows that are posted or sent are additions to them.
    pub(crate) fn replacing(stream: &StreamSpec) -> Vec<Self> {
        let posts = [Self::Http, Self::Send].into_iter().filter(|_| stream.url.is_none() && stream.folder.is_none());
        let sources = [Self::File, Self::Folder, Self::Url].into_iter().chain(posts);
        sources.filter(|_| stream.load == Some(LoadMode::Replace)).collect()
    }
}

impl std::fmt::Display for Url {
    /// Only the origin: some publishers take their key in the path.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.address.origin().ascii_serialization())
    }
}

impl std::fmt::Debug for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Url({self})")
    }
}

impl std::fmt::Debug for ForeignTopic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ForeignTopic({})", self.name)
    }
}
