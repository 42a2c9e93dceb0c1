//! A store that follows a data file to `_replaced`, so that a query which listed the file before it was replaced can
//! still read it.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use crate::layout;

#[derive(Debug)]
pub(crate) struct Following {
    pub store: Box<dyn ObjectStore>,
    /// A replaced file's hour counts from its time, so in such a store it is moved by copying.
    pub rename_keeps_time: bool,
}

impl std::fmt::Display for Following {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.store.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Following {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        match (self.store.get_opts(location, options.clone()).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.store.get_opts(&moved, options).await.map_err(|error| unless_absent(error, missing))
            }
            (outcome, _) => outcome,
        }
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        match (self.store.get_ranges(location, ranges).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.store.get_ranges(&moved, ranges).await.map_err(|error| unless_absent(error, missing))
            }
            (outcome, _) => outcome,
        }
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        if !self.rename_keeps_time {
            return self.store.rename_opts(from, to, options).await;
        }
        self.store.copy(from, to).await?;
        self.store.delete(from).await
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.store.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.store.put_multipart_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.store.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.store.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.store.copy_opts(from, to, options).await
    }
}

/// A file that is in neither place is missing under its own name. A store that fails has not said that it is.
fn unless_absent(error: Error, missing: Error) -> Error {
    if matches!(error, Error::NotFound { .. }) { missing } else { error }
}
