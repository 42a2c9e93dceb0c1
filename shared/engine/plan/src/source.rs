//! The folders and URLs from which a stream fetches its own files.

use std::path::PathBuf;

use globset::GlobMatcher;
use tidemark_types::Span;

#[derive(Debug)]
pub struct Folder {
    /// Relative to the data folder.
    pub path: PathBuf,
    pub glob: GlobMatcher,
    /// How long a file must stay unchanged before it is loaded.
    pub settle: Span,
    /// Where loaded files are moved, relative to `path`.
    pub archive: PathBuf,
    /// Where refused files and those with only rejects are moved, relative to `path`.
    pub failed: PathBuf,
}

/// A URL that a stream polls. Its address and headers may hold secrets, which neither `Display` nor `Debug` shows.
pub struct Url {
    pub address: url::Url,
    pub every: Span,
    pub max_bytes: u64,
    pub headers: Vec<(String, String)>,
    /// Where a redirect may lead, the address's own origin included.
    pub origins: Vec<url::Origin>,
}

impl std::fmt::Display for Url {
    /// Shows only the origin: some publishers take their key in the path.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.address.origin().ascii_serialization())
    }
}

impl std::fmt::Debug for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Url({self})")
    }
}
