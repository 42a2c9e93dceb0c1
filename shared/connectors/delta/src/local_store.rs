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

/// [`LocalFileSystem`] never calls `fsync`. This store does before a put, an upload or a copy returns. Renames,
/// deletions and `_SUCCESS` markers are not synced.
#[derive(Debug, Default)]
pub(crate) struct LocalStore(LocalFileSystem);

impl std::fmt::Display for LocalStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("LocalStore")
    }
}

/// Runs `work`, which creates `target`, then makes the new name durable.
async fn durably(target: PathBuf, work: impl FnOnce(&FilePath) -> io::Result<()> + Send + 'static) -> Result<()> {
    let outcome = tokio::task::spawn_blocking(move || {
        create_and_sync(&target, work).map_err(|error| store_error(&target, error))
    });
    outcome.await?
}

fn create_and_sync(target: &FilePath, work: impl FnOnce(&FilePath) -> io::Result<()>) -> io::Result<()> {
    let folder = target.parent().unwrap_or(target);
    create_folder(folder)?;
    work(target)?;
    File::open(folder)?.sync_all()
}

fn store_error(target: &FilePath, error: io::Error) -> Error {
    let path = target.display().to_string();
    match error.kind() {
        io::ErrorKind::AlreadyExists => Error::AlreadyExists { path, source: error.into() },
        io::ErrorKind::NotFound => Error::NotFound { path, source: error.into() },
        _ => Error::Generic { store: "local", source: format!("cannot write {path}: {error}").into() },
    }
}

/// Creates a folder and its missing parents durably.
pub(crate) fn create_folder(folder: &FilePath) -> io::Result<()> {
    let Some(parent) = folder.parent() else { return Ok(()) };
    if folder.is_dir() {
        return Ok(());
    }
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        // Reported as `AlreadyExists`, a file in the way would pass for a commit that another writer has made.
        Err(_) if !folder.is_dir() => Err(io::ErrorKind::NotADirectory.into()),
        _ => File::open(parent)?.sync_all(),
    }
}

/// A file that gets its name once its content is durable, so that no reader or restart finds half of it.
#[derive(Debug)]
struct PendingFile {
    path: PathBuf,
    file: File,
}

impl PendingFile {
    /// Creates the file under a temporary name in the folder of `target`.
    fn beside(target: &FilePath) -> io::Result<Self> {
        // `LocalFileSystem` leaves names that end in `#` and digits out of its listings, which hides an unfinished
        // file. In `_staging` it must be listed instead, so that a sweep finds it after a crash.
        let is_staged = target.parent().is_some_and(|folder| folder.ends_with(layout::STAGING));
        let mut path = target.as_os_str().to_owned();
        let separator = if is_staged { '.' } else { '#' };
        path.push(format!("{}{}", separator, uuid::Uuid::new_v4().as_u64_pair().1));
        Ok(Self { file: File::create_new(&path)?, path: path.into() })
    }

    fn write(&mut self, payload: &PutPayload) -> io::Result<()> {
        payload.iter().try_for_each(|bytes| self.file.write_all(bytes))
    }

    /// Syncs the file and names it `target`. With `exclusive`, fails if `target` exists.
    fn finish(self, target: &FilePath, exclusive: bool) -> io::Result<()> {
        self.file.sync_all()?;
        if exclusive { fs::hard_link(&self.path, target) } else { fs::rename(&self.path, target) }
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

#[async_trait]
impl ObjectStore for LocalStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let exclusive = match options.mode {
            PutMode::Overwrite => false,
            PutMode::Create => true,
            PutMode::Update(_) => return self.0.put_opts(location, payload, options).await,
        };
        let target = self.0.path_to_filesystem(location)?;
        // Markers are not synced: one that a power cut loses is written again, and a backfill makes thousands.
        if target.ends_with(layout::SUCCESS) {
            return self.0.put_opts(location, payload, options).await;
        }
        let write = move |target: &FilePath| {
            let mut pending = PendingFile::beside(target)?;
            pending.write(&payload)?;
            pending.finish(target, exclusive)
        };
        durably(target, write).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let target = self.0.path_to_filesystem(location)?;
        let failure = |error| store_error(&target, error);
        if let Some(folder) = target.parent() {
            create_folder(folder).map_err(failure)?;
        }
        let pending = PendingFile::beside(&target).map_err(failure)?;
        Ok(Box::new(LocalUpload { pending: Some(pending), target }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(location, ranges).await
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
        let inner = self.0.clone();
        let from = from.clone();
        let copy = to.clone();
        let runtime = tokio::runtime::Handle::current();
        let link = move |_: &FilePath| Ok(runtime.block_on(inner.copy_opts(&from, &copy, options))?);
        durably(self.0.path_to_filesystem(to)?, link).await
    }

    /// A rename is not synced: it only moves replaced files away, which a sweep does again. The file's modification
    /// time is set to now, as a bucket would, because the hour for which a replaced file is kept counts from that time.
    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let source = self.0.path_to_filesystem(from)?;
        let _ = File::open(source).and_then(|file| file.set_modified(SystemTime::now()));
        self.0.rename_opts(from, to, options).await
    }
}

/// A multipart upload to a local file. Parts are given in their order, and written at once.
#[derive(Debug)]
struct LocalUpload {
    target: PathBuf,
    /// `None` after a failure, and at the end.
    pending: Option<PendingFile>,
}

impl LocalUpload {
    fn take_file(&mut self) -> io::Result<PendingFile> {
        self.pending.take().ok_or_else(|| io::Error::other("the upload has ended"))
    }

    /// A failed write drops the file, which ends the upload.
    fn write_part(&mut self, data: &PutPayload) -> io::Result<()> {
        let mut pending = self.take_file()?;
        pending.write(data)?;
        self.pending = Some(pending);
        Ok(())
    }
}

#[async_trait]
impl MultipartUpload for LocalUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let written = self.write_part(&data);
        Box::pin(std::future::ready(written.map_err(|error| store_error(&self.target, error))))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let pending = self.take_file();
        durably(self.target.clone(), move |target| pending?.finish(target, false)).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn abort(&mut self) -> Result<()> {
        self.pending = None;
        Ok(())
    }
}
