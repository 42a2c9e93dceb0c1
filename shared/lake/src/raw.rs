//! Files as they arrived.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;

use tidemark_pipeline::{RAW, Table};
use tidemark_values::Timestamp;

use crate::Lake;
use crate::local_store::create_folder;

const MAX_NAME_BYTES: usize = 200;

/// The folder of one load's file.
pub struct Raw(PathBuf);

impl Lake {
    pub fn raw(&self, stream: &Table, arrived: Timestamp, load_id: &str) -> Raw {
        let date = arrived.utc().date_naive().to_string();
        Raw(self.root.join(RAW).join(&stream.namespace).join(&stream.name).join(date).join(load_id))
    }
}

impl Raw {
    /// Blocks until the copy is durable. It has its name only once it is whole.
    pub fn keep(&self, name: Option<&str>, mut content: impl Read) -> io::Result<()> {
        let name = name.unwrap_or_default().replace(|c: char| !c.is_alphanumeric() && !"._-+=() ".contains(c), "_");
        let name = name[name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES))..].trim_start_matches('.');
        create_folder(&self.0)?;
        let mut draft = File::create(self.0.join(".draft"))?;
        io::copy(&mut content, &mut draft).and_then(|_| draft.sync_all())?;
        fs::rename(self.0.join(".draft"), self.0.join(if name.is_empty() { "body" } else { name }))?;
        File::open(&self.0)?.sync_all()
    }

    /// For a load that has turned out to be a repeat.
    pub fn discard(&self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
