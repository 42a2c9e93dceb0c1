//! The local file system as an object store that can be trusted after a power cut.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path as FilePath, PathBuf};
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result, UploadPart,
};

use crate::layout;

/// [`LocalFileSystem`] never calls `fsync`; this does, before a write returns. It also follows a data file to
/// `_replaced`, so that a query which listed the file before it was replaced can still read it.
#[derive(Debug, Default)]
pub(crate) struct LocalStore(LocalFileSystem);

impl std::fmt::Display for LocalStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("LocalStore")
    }
}

/// Runs `work`, which creates `target`, then makes the new name durable.
async fn durably(target: PathBuf, work: impl FnOnce(&FilePath) -> io::Result<()> + Send + 'static) -> Result<()> {
    let path = target.display().to_string();
    let outcome = tokio::task::spawn_blocking(move || {
        let folder = target.parent().ok_or(io::ErrorKind::InvalidInput)?;
        create_folder(folder)?;
        work(&target)?;
        File::open(folder)?.sync_all()
    });
    outcome.await?.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::AlreadyExists { path, source: error.into() },
        io::ErrorKind::NotFound => Error::NotFound { path, source: error.into() },
        _ => Error::Generic { store: "local", source: format!("cannot write {path}: {error}").into() },
    })
}

pub(crate) fn create_folder(folder: &FilePath) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        // Reported as it is, a file in the way would pass for a commit that another writer has made.
        Err(_) if !folder.is_dir() => Err(io::ErrorKind::NotADirectory.into()),
        _ => File::open(parent)?.sync_all(),
    }
}

/// The content is durable before it gets its name, so that no reader or restart finds half a file.
fn write_file(target: &FilePath, payload: &PutPayload, exclusive: bool) -> io::Result<()> {
    // `LocalFileSystem` leaves names that end in `#` and digits out of its listings.
    let mut draft = target.as_os_str().to_owned();
    draft.push(format!("#{}", uuid::Uuid::new_v4().as_u64_pair().1));
    let outcome = File::create_new(&draft).and_then(|mut file| {
        payload.iter().try_for_each(|bytes| file.write_all(bytes))?;
        file.sync_all()?;
        if exclusive { fs::hard_link(&draft, target) } else { fs::rename(&draft, target) }
    });
    let _ = fs::remove_file(&draft);
    outcome
}

#[async_trait]
impl ObjectStore for LocalStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let exclusive = match options.mode {
            PutMode::Overwrite => false,
            PutMode::Create => true,
            PutMode::Update(_) => return self.0.put_opts(location, payload, options).await,
        };
        durably(self.0.path_to_filesystem(location)?, move |target| write_file(target, &payload, exclusive)).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Parts { target: self.0.path_to_filesystem(location)?, parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        match (self.0.get_opts(location, options.clone()).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.0.get_opts(&moved, options).await.or(Err(missing))
            }
            (outcome, _) => outcome,
        }
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        match (self.0.get_ranges(location, ranges).await, layout::replaced(location)) {
            (Err(missing @ Error::NotFound { .. }), Some(moved)) => {
                self.0.get_ranges(&moved, ranges).await.or(Err(missing))
            }
            (outcome, _) => outcome,
        }
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let (inner, from, copy, runtime) =
            (self.0.clone(), from.clone(), to.clone(), tokio::runtime::Handle::current());
        let link = move |_: &FilePath| Ok(runtime.block_on(inner.copy_opts(&from, &copy, options))?);
        durably(self.0.path_to_filesystem(to)?, link).await
    }

    /// Not synced: it only moves replaced files away, which a sweep does again. As in a bucket, the file's time is reset.
    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let source = self.0.path_to_filesystem(from)?;
        let _ = File::open(source).and_then(|file| file.set_modified(SystemTime::now()));
        self.0.rename_opts(from, to, options).await
    }
}

/// Only checkpoints are written in parts, and they fit in memory.
#[derive(Debug)]
struct Parts {
    target: PathBuf,
    parts: Vec<Bytes>,
}

#[async_trait]
impl MultipartUpload for Parts {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.parts.extend(data);
        Box::pin(std::future::ready(Ok(())))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let payload = self.parts.drain(..).collect();
        durably(self.target.clone(), move |target| write_file(target, &payload, false)).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}
