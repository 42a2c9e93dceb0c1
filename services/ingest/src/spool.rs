//! A request's content, kept where it can be read more than once.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;

/// Anything longer goes to disk.
const MAX_IN_MEMORY: usize = 64 << 10;

pub struct Spool<'a> {
    folder: &'a Path,
    pending: Vec<u8>,
    /// It has no name, so it vanishes with the request, or with the process.
    file: Option<tokio::fs::File>,
    hasher: blake3::Hasher,
}

#[derive(Clone)]
pub struct Content {
    place: Place,
    pub digest: String,
    pub bytes: u64,
}

#[derive(Clone)]
enum Place {
    Memory(Bytes),
    Disk(Arc<File>),
}

impl<'a> Spool<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, pending: Vec::new(), file: None, hasher: blake3::Hasher::new() }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.pending.extend_from_slice(bytes);
        if self.pending.len() > MAX_IN_MEMORY {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(self.folder)?.into()),
            };
            file.write_all(&self.pending).await?;
            self.pending.clear();
        }
        Ok(())
    }

    pub async fn finish(self) -> io::Result<Content> {
        let place = match self.file {
            None => Place::Memory(self.pending.into()),
            Some(mut file) => {
                file.write_all(&self.pending).await?;
                file.flush().await?;
                Place::Disk(Arc::new(file.into_std().await))
            }
        };
        Ok(Content { place, digest: self.hasher.finalize().to_string(), bytes: self.hasher.count() })
    }
}

impl Content {
    pub fn is_on_disk(&self) -> bool {
        matches!(self.place, Place::Disk(_))
    }

    /// A new reader, from the start.
    pub fn open(&self) -> Box<dyn Read + Send> {
        match &self.place {
            Place::Memory(bytes) => Box::new(Cursor::new(bytes.clone())),
            Place::Disk(file) => Box::new(FileCursor { file: Arc::clone(file), position: 0 }),
        }
    }
}

struct FileCursor {
    file: Arc<File>,
    position: u64,
}

impl Read for FileCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}
