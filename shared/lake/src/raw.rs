//! Files as they arrived.

use std::io::Read;
use std::sync::Arc;

use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tidemark_pipeline::{RAW, Table};
use tidemark_values::Timestamp;
use tokio::io::AsyncWriteExt;

use crate::writer::BYTES_PER_PART;
use crate::{Lake, LakeError};

const MAX_NAME_BYTES: usize = 200;

/// The place of one load's file.
pub struct Raw {
    lake: Lake,
    folder: String,
    path: Path,
}

impl Lake {
    pub fn raw(&self, stream: &Table, arrived: Timestamp, load_id: &str, name: Option<&str>) -> Result<Raw, LakeError> {
        let name = name.unwrap_or_default().replace(|c: char| !c.is_alphanumeric() && !"._-+=() ".contains(c), "_");
        let name = name[name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES))..].trim_start_matches('.');
        let folder = format!("{RAW}/{}/{}/{}/{load_id}", stream.namespace, stream.name, arrived.utc().date_naive());
        let path = Path::parse(format!("{}/{folder}/{}", self.0.prefix, if name.is_empty() { "body" } else { name }));
        Ok(Raw { lake: self.clone(), folder, path: path.map_err(object_store::Error::from)? })
    }
}

impl Raw {
    /// Returns when the copy is durable. It has its name only once it is whole. Reading `content` blocks.
    pub async fn keep(&self, mut content: impl Read) -> Result<(), LakeError> {
        let store: Arc<dyn ObjectStore> = Arc::clone(&self.lake.0.store);
        let mut upload = BufWriter::with_capacity(store, self.path.clone(), BYTES_PER_PART).with_max_concurrency(2);
        loop {
            let mut part = Vec::new();
            if content.by_ref().take(BYTES_PER_PART as u64).read_to_end(&mut part)? == 0 {
                return Ok(upload.shutdown().await?);
            }
            upload.put(part.into()).await?;
        }
    }

    /// For a load that has turned out to be a repeat.
    pub async fn discard(&self) {
        let _ = self.lake.0.store.delete(&self.path).await;
        if let Some(lake) = self.lake.folder() {
            let _ = std::fs::remove_dir(lake.join(&self.folder));
        }
    }
}
