//! Wraps the HDFS client, which has no timeouts, in an object store that has them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use hdfs_native_object_store::{HdfsObjectStore, HdfsObjectStoreBuilder};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result, UploadPart,
};
use parking_lot::Mutex;

/// The limit for one call, or the next piece of a listing or a file. Uploads go in parts, so no call has much to do.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub(crate) struct Hdfs {
    url: Arc<str>,
    /// Replaced after a timeout, for all clones of this store.
    client: Arc<Mutex<Arc<HdfsObjectStore>>>,
}

impl Hdfs {
    pub fn new(url: &str) -> Result<Self> {
        Ok(Self { url: url.into(), client: Arc::new(Mutex::new(connect(url)?)) })
    }

    fn client(&self) -> Arc<HdfsObjectStore> {
        Arc::clone(&self.client.lock())
    }

    async fn with_timeout<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let Ok(outcome) = tokio::time::timeout(TIMEOUT, call).await else {
            // The client would keep using the connection that has gone silent.
            *self.client.lock() = connect(&self.url)?;
            let source = format!("{} has not answered for {TIMEOUT:?}", self.url).into();
            return Err(Error::Generic { store: "HDFS", source });
        };
        outcome
    }

    /// Applies the timeout to each item. The stream ends after a timeout.
    fn stream_with_timeout<T: Send + 'static>(
        &self,
        items: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let next = async |state: Option<(Self, BoxStream<'static, Result<T>>)>| {
            let (hdfs, mut items) = state?;
            match hdfs.with_timeout(items.next().map(Ok)).await {
                Ok(item) => Some((item?, Some((hdfs, items)))),
                Err(timeout) => Some((Err(timeout), None)),
            }
        };
        stream::unfold(Some((self.clone(), items)), next).fuse().boxed()
    }
}

fn connect(url: &str) -> Result<Arc<HdfsObjectStore>> {
    HdfsObjectStoreBuilder::new().with_url(url).build().map(Arc::new)
}

impl std::fmt::Display for Hdfs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

#[async_trait]
impl ObjectStore for Hdfs {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let mut result = self.with_timeout(self.client().get_opts(location, options)).await?;
        if let GetResultPayload::Stream(content) = result.payload {
            result.payload = GetResultPayload::Stream(self.stream_with_timeout(content));
        }
        Ok(result)
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.with_timeout(self.client().put_opts(location, payload, options)).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let upload = self.with_timeout(self.client().put_multipart_opts(location, options)).await?;
        Ok(Box::new(TimedUpload { hdfs: self.clone(), upload }))
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.stream_with_timeout(self.client().delete_stream(locations))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.stream_with_timeout(self.client().list(prefix))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.with_timeout(self.client().list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.with_timeout(self.client().copy_opts(from, to, options)).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        self.with_timeout(self.client().rename_opts(from, to, options)).await
    }
}

#[derive(Debug)]
struct TimedUpload {
    hdfs: Hdfs,
    upload: Box<dyn MultipartUpload>,
}

#[async_trait]
impl MultipartUpload for TimedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let hdfs = self.hdfs.clone();
        let part = self.upload.put_part(data);
        async move { hdfs.with_timeout(part).await }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.hdfs.with_timeout(self.upload.complete()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.hdfs.with_timeout(self.upload.abort()).await
    }
}
