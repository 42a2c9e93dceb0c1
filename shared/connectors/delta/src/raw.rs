//! Files as they arrived.

use std::io::Read;

use tidemark_schema::{RAW, Table};
use tidemark_types::Timestamp;

use crate::transfer::BYTES_PER_PART;
use crate::{Lake, LakeError, LooseFile};

const MAX_NAME_BYTES: usize = 200;

/// The place of one load's file.
pub struct Raw {
    lake: Lake,
    folder: String,
    file: LooseFile,
}

impl Lake {
    pub fn raw(&self, stream: &Table, arrived: Timestamp, load_id: &str, name: Option<&str>) -> Result<Raw, LakeError> {
        let name = name.unwrap_or_default().replace(|c: char| !c.is_alphanumeric() && !"._-+=() ".contains(c), "_");
        let name = name[name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES))..].trim_start_matches('.');
        let folder = format!("{RAW}/{}/{}/{}/{load_id}", stream.namespace, stream.name, arrived.utc().date_naive());
        let file = self.file(&format!("{folder}/{}", if name.is_empty() { "body" } else { name }))?;
        Ok(Raw { lake: self.clone(), folder, file })
    }
}

impl Raw {
    /// Returns when the copy is durable. It has its name only once it is whole. Reading `content` blocks.
    pub async fn keep(&self, mut content: impl Read) -> Result<(), LakeError> {
        let mut upload = self.file.upload();
        loop {
            let mut part = Vec::new();
            if content.by_ref().take(BYTES_PER_PART as u64).read_to_end(&mut part)? == 0 {
                return upload.finish().await;
            }
            upload.put(part).await?;
        }
    }

    /// For a load that has turned out to be a repeat.
    pub async fn discard(&self) {
        let _ = self.file.delete().await;
        if let Some(lake) = self.lake.folder() {
            let _ = std::fs::remove_dir(lake.join(&self.folder));
        }
    }
}
