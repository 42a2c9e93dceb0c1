//! Wraps the lake's store, and redirects reads of a missing data file to `_replaced`. So a query that listed the file
//! before it was replaced can still read it. It also copies and renames by uploading, in stores whose own way will not
//! do.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use tokio::io::AsyncWriteExt;

use crate::layout;
use crate::transfer::upload;

#[derive(Debug)]
pub(crate) struct RedirectingStore {
    pub store: Arc<dyn ObjectStore>,
    pub copy_method: CopyMethod,
}

/// How a file is copied or renamed. The file must be whole when it appears under its new name, and have the time of its
/// arrival there, because a replaced file is kept for an hour from that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CopyMethod {
    /// The store's own copy and rename.
    Native,
    /// Reads the file and uploads it under the new name, where it appears whole. This is for HDFS, whose client fills a
    /// copy under its final name and whose rename keeps the old time, and for Azure, which answers before a copy has
    /// finished.
    Upload,
}

impl std::fmt::Display for RedirectingStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.store.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for RedirectingStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        match (self.store.get_opts(location, options.clone()).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.store.get_opts(&moved, options).await.map_err(|error| error_to_report(error, missing))
            }
            (outcome, _) => outcome,
        }
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        match (self.store.get_ranges(location, ranges).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.store.get_ranges(&moved, ranges).await.map_err(|error| error_to_report(error, missing))
            }
            (outcome, _) => outcome,
        }
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        if self.copy_method == CopyMethod::Native {
            return self.store.rename_opts(from, to, options).await;
        }
        self.copy(from, to).await?;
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
        if self.copy_method == CopyMethod::Native {
            return self.store.copy_opts(from, to, options).await;
        }
        let mut parts = self.store.get(from).await?.into_stream();
        let mut copy = upload(&self.store, to.clone());
        while let Some(part) = parts.try_next().await? {
            copy.put(part).await?;
        }
        copy.shutdown().await.map_err(|cause| Error::Generic { store: "lake", source: cause.into() })
    }
}

/// Chooses the error to report when the read from `_replaced` has failed too. A file that is in neither place is
/// reported as `missing` under its own name. Any other failure does not show that the file is missing, and is passed
/// on.
fn error_to_report(error: Error, missing: Error) -> Error {
    if matches!(error, Error::NotFound { .. }) { missing } else { error }
}
