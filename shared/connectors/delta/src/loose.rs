//! Reads and writes the lake's files that no Delta log lists.

use std::sync::Arc;

use bytes::Bytes;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt};
use tokio::io::AsyncWriteExt;

use crate::transfer::upload;
use crate::{Lake, LakeError};

/// A file outside any table's log. Writes are atomic: readers see the whole old content or the whole new content.
pub struct LooseFile {
    store: Arc<dyn ObjectStore>,
    path: Path,
}

/// A write in parts. Dropping it unfinished leaves the file as it was.
pub struct Upload(BufWriter);

impl Lake {
    /// `path` is relative to the lake's folder.
    pub fn file(&self, path: &str) -> Result<LooseFile, LakeError> {
        let path = Path::parse(format!("{}/{path}", self.0.prefix)).map_err(Error::from)?;
        Ok(LooseFile { store: Arc::clone(&self.0.store), path })
    }
}

impl LooseFile {
    pub async fn exists(&self) -> Result<bool, LakeError> {
        match self.store.head(&self.path).await {
            Err(Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(error.into()),
            Ok(_) => Ok(true),
        }
    }

    pub async fn read(&self) -> Result<Option<Bytes>, LakeError> {
        match self.store.get(&self.path).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.bytes().await?)),
        }
    }

    pub async fn write(&self, content: Vec<u8>) -> Result<(), LakeError> {
        self.store.put(&self.path, content.into()).await?;
        Ok(())
    }

    pub async fn delete(&self) -> Result<(), LakeError> {
        Ok(self.store.delete(&self.path).await?)
    }

    pub fn upload(&self) -> Upload {
        Upload(upload(&self.store, self.path.clone()))
    }
}

impl Upload {
    pub async fn put(&mut self, part: Vec<u8>) -> Result<(), LakeError> {
        Ok(self.0.put(part.into()).await?)
    }

    /// Returns when the file is durable.
    pub async fn finish(mut self) -> Result<(), LakeError> {
        Ok(self.0.shutdown().await?)
    }
}
