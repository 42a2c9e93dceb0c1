//! Takes a loaded file, and keeps a copy of it under `raw/`, as it arrived.

use std::io::Read;

use tidemark_schema::{RAW, Table};
use tidemark_types::Timestamp;

use crate::transfer::BYTES_PER_PART;
use crate::{Lake, LakeError, LooseFile};

const MAX_NAME_BYTES: usize = 200;

/// Where the copy of one load's file is kept.
pub struct RawFile {
    lake: Lake,
    /// The load's own folder, relative to the lake's.
    folder: String,
    file: LooseFile,
}

impl Lake {
    /// Names the copy of a load's file, and writes nothing yet. `name` is the sender's, so it is made safe for a path.
    pub fn raw(
        &self,
        stream: &Table,
        arrived: Timestamp,
        load_id: &str,
        name: Option<&str>,
    ) -> Result<RawFile, LakeError> {
        let is_unsafe = |c: char| !c.is_alphanumeric() && !"._-+=() ".contains(c);
        let name = name.unwrap_or_default().replace(is_unsafe, "_");
        // A long name keeps its end.
        let start = name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES));
        let name = name[start..].trim_start_matches('.');
        let folder = format!("{RAW}/{}/{}/{}/{load_id}", stream.namespace, stream.name, arrived.utc().date_naive());
        let file = self.file(&format!("{folder}/{}", if name.is_empty() { "body" } else { name }))?;
        Ok(RawFile { lake: self.clone(), folder, file })
    }
}

impl RawFile {
    /// Returns when the copy is durable. The copy has its name only once it is whole. Reading `content` blocks.
    pub async fn keep(&self, mut content: impl Read) -> Result<(), LakeError> {
        let mut upload = self.file.upload();
        loop {
            let mut part = Vec::new();
            let bytes_read = content.by_ref().take(BYTES_PER_PART as u64).read_to_end(&mut part)?;
            if bytes_read == 0 {
                return upload.finish().await;
            }
            upload.put(part).await?;
        }
    }

    /// Deletes the copy, for a load that has turned out to be a duplicate.
    pub async fn discard(&self) {
        let _ = self.file.delete().await;
        if let Some(lake) = self.lake.folder() {
            let _ = std::fs::remove_dir(lake.join(&self.folder));
        }
    }
}
