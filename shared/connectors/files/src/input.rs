//! Takes bytes in memory or a file on disk, and gives one seekable reader for both.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

/// A file's bytes, which can be read any number of times. A clone starts where the original is, and then has its
/// own position.
#[derive(Clone)]
pub struct Input {
    storage: Storage,
    len: u64,
    position: u64,
}

#[derive(Clone)]
enum Storage {
    Memory(Bytes),
    Disk(Arc<File>),
}

impl Input {
    /// The file up to its present length, even if it grows.
    pub fn of_file(file: File) -> io::Result<Self> {
        Ok(Self { len: file.metadata()?.len(), storage: Storage::Disk(Arc::new(file)), position: 0 })
    }

    /// Copies `source` into a file in `folder`. The file has no name, so it vanishes with the last clone, or with the
    /// process.
    pub fn spool(mut source: impl Read, folder: &Path) -> io::Result<Self> {
        let mut file = tempfile::tempfile_in(folder)?;
        io::copy(&mut source, &mut file)?;
        Self::of_file(file)
    }

    pub fn size(&self) -> u64 {
        self.len
    }

    /// Whether reading the input may take a good deal of memory. False only for plain text that is already in memory:
    /// even a small compressed file or workbook may unpack to any size.
    pub fn may_be_large(&self) -> bool {
        !matches!(&self.storage, Storage::Memory(bytes) if crate::container::is_text(bytes))
    }

    /// The BLAKE3 hash of the bytes, in hex.
    pub fn digest(&self) -> io::Result<String> {
        Ok(blake3::Hasher::new().update_reader(self.at(0))?.finalize().to_string())
    }

    pub(crate) fn at(&self, position: u64) -> Self {
        Self { position, ..self.clone() }
    }
}

impl From<Vec<u8>> for Input {
    fn from(bytes: Vec<u8>) -> Self {
        Self { len: bytes.len() as u64, storage: Storage::Memory(bytes.into()), position: 0 }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.len.saturating_sub(self.position).min(buffer.len() as u64) as usize;
        let count = match &self.storage {
            _ if wanted == 0 => 0,
            Storage::Memory(bytes) => (&bytes[self.position as usize..]).read(buffer)?,
            Storage::Disk(file) => file.read_at(&mut buffer[..wanted], self.position)?,
        };
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Input {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(by) => self.len.checked_add_signed(by),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
