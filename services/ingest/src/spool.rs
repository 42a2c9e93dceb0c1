//! A load's content, kept where it can be read more than once.

use std::io;
use std::path::Path;

use tidemark_files::Input;
use tokio::io::AsyncWriteExt;

/// Longer content goes to disk.
const MAX_IN_MEMORY: usize = 64 << 10;

/// Collects content as it arrives, in memory if it is short and on disk otherwise, and hashes it on the way.
pub struct Spool<'a> {
    folder: &'a Path,
    /// The bytes that have not been written to `file`.
    pending: Vec<u8>,
    /// The file has no name, so it vanishes with the request, or with the process.
    file: Option<tokio::fs::File>,
    hasher: blake3::Hasher,
}

#[derive(Clone)]
pub struct Content {
    pub input: Input,
    /// The BLAKE3 hash of the content, in hex.
    pub digest: String,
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
        let input = match self.file {
            None => self.pending.into(),
            Some(mut file) => {
                file.write_all(&self.pending).await?;
                file.flush().await?;
                Input::of_file(file.into_std().await)?
            }
        };
        Ok(Content { input, digest: self.hasher.finalize().to_string() })
    }
}
