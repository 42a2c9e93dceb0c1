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

/// [`LocalFileSystem`] never calls `fsync`; this does, before a write returns.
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
        let folder = target.parent().unwrap_or(&target);
        let done = create_folder(folder).and_then(|()| work(&target)).and_then(|()| File::open(folder)?.sync_all());
        done.map_err(|error| failed(&target, error))
    });
    outcome.await?
}

fn failed(target: &FilePath, error: io::Error) -> Error {
    let path = target.display().to_string();
    match error.kind() {
        io::ErrorKind::AlreadyExists => Error::AlreadyExists { path, source: error.into() },
        io::ErrorKind::NotFound => Error::NotFound { path, source: error.into() },
        _ => Error::Generic { store: "local", source: format!("cannot write {path}: {error}").into() },
    }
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

/// A file that gets its name once its content is durable, so that no reader or restart finds half of it.
#[derive(Debug)]
struct Draft {
    path: PathBuf,
    file: File,
}

impl Draft {
    fn beside(target: &FilePath) -> io::Result<Self> {
        // `LocalFileSystem` leaves names that end in `#` and digits out of its listings. A sweep should find staged ones.
        let is_staged = target.parent().is_some_and(|folder| folder.ends_with(layout::STAGING));
        let mut path = target.as_os_str().to_owned();
        path.push(format!("{}{}", if is_staged { '.' } else { '#' }, uuid::Uuid::new_v4().as_u64_pair().1));
        Ok(Self { file: File::create_new(&path)?, path: path.into() })
    }

    fn write(&mut self, payload: &PutPayload) -> io::Result<()> {
        payload.iter().try_for_each(|bytes| self.file.write_all(bytes))
    }

    fn finish(self, target: &FilePath, exclusive: bool) -> io::Result<()> {
        self.file.sync_all()?;
        if exclusive { fs::hard_link(&self.path, target) } else { fs::rename(&self.path, target) }
    }
}

impl Drop for Draft {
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
        // A marker that a power cut takes is written again, and a backfill makes thousands.
        if target.ends_with(layout::SUCCESS) {
            return self.0.put_opts(location, payload, options).await;
        }
        let write = move |target: &FilePath| {
            let mut draft = Draft::beside(target)?;
            draft.write(&payload).and_then(|()| draft.finish(target, exclusive))
        };
        durably(target, write).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let target = self.0.path_to_filesystem(location)?;
        let draft = target.parent().map_or(Ok(()), create_folder).and_then(|()| Draft::beside(&target));
        Ok(Box::new(Parts { draft: Some(draft.map_err(|error| failed(&target, error))?), target }))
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

/// Parts are given in their order, and written at once.
#[derive(Debug)]
struct Parts {
    target: PathBuf,
    /// `None` after a failure, and at the end.
    draft: Option<Draft>,
}

impl Parts {
    fn take(&mut self) -> io::Result<Draft> {
        self.draft.take().ok_or_else(|| io::Error::other("the upload has ended"))
    }
}

#[async_trait]
impl MultipartUpload for Parts {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let written = self.take().and_then(|mut draft| draft.write(&data).map(|()| self.draft = Some(draft)));
        Box::pin(std::future::ready(written.map_err(|error| failed(&self.target, error))))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let draft = self.take();
        durably(self.target.clone(), move |target| draft?.finish(target, false)).await?;
        Ok(PutResult { e_tag: None, version: None })
    }

    async fn abort(&mut self) -> Result<()> {
        self.draft = None;
        Ok(())
    }
}
