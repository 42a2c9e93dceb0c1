//! Stored values of any size. Each is cut into entries that fit in a message, whose keys end in their number.

use std::ops::ControlFlow;

use tidemark_state::{Entry, Store};

use crate::WindowError;

const CHUNK_BYTES: usize = 512 << 10;

/// How many entries a value has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Chunks(u32);

impl Chunks {
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0 as usize
    }

    pub fn append(&mut self, key: &[u8], bytes: &[u8], state: &mut Vec<Entry>) {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            state.push(Entry { key: chunk_key(key, self.0), value: Some(chunk.to_vec()) });
            self.0 += 1;
        }
    }

    /// Overwrites the value. Empty `bytes` remove it.
    pub fn replace(&mut self, key: &[u8], bytes: &[u8], state: &mut Vec<Entry>) {
        let before = std::mem::take(&mut self.0);
        self.append(key, bytes, state);
        state.extend((self.0..before).map(|number| Entry { key: chunk_key(key, number), value: None }));
    }
}

fn chunk_key(key: &[u8], number: u32) -> Vec<u8> {
    [key, &number.to_be_bytes()].concat()
}

/// The key of the value that an entry belongs to: the entry's key without the chunk number.
pub(crate) fn owner(entry: &[u8]) -> &[u8] {
    &entry[..entry.len().saturating_sub(size_of::<u32>())]
}

pub(crate) fn get(stored: &Store, key: &[u8]) -> Result<Option<(Vec<u8>, Chunks)>, WindowError> {
    let mut bytes = Vec::new();
    let mut count = 0;
    while let Some(chunk) = stored.get(&chunk_key(key, count))? {
        bytes.extend(chunk);
        count += 1;
    }
    Ok((count > 0).then_some((bytes, Chunks(count))))
}

/// A key, its value, and the number of entries that hold the value.
type StoredValue = (Vec<u8>, Vec<u8>, Chunks);

/// The first value from the key `first` on whose key starts with `prefix`.
pub(crate) fn find(stored: &Store, prefix: &[u8], first: &[u8]) -> Result<Option<StoredValue>, WindowError> {
    let mut found = None;
    scan(stored, prefix, first, |key, bytes, chunks| {
        found = Some((key.to_vec(), bytes.to_vec(), chunks));
        Ok(ControlFlow::Break(()))
    })?;
    Ok(found)
}

/// Visits the values from the key `first` on, as long as their keys start with `prefix` and `visit` does not break.
pub(crate) fn scan(
    stored: &Store,
    prefix: &[u8],
    first: &[u8],
    mut visit: impl FnMut(&[u8], &[u8], Chunks) -> Result<ControlFlow<()>, WindowError>,
) -> Result<(), WindowError> {
    let mut key = Vec::new();
    let mut bytes = Vec::new();
    let mut count = 0;
    stored.scan(first, |entry, chunk| {
        if !entry.starts_with(prefix) {
            return Ok::<_, WindowError>(ControlFlow::Break(()));
        }
        if owner(entry) != key {
            let done = Chunks(std::mem::take(&mut count));
            if !done.is_empty() && visit(&key, &bytes, done)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            owner(entry).clone_into(&mut key);
            bytes.clear();
        }
        bytes.extend_from_slice(chunk);
        count += 1;
        Ok(ControlFlow::Continue(()))
    })?;
    if count > 0 {
        // This is the last value, so a break changes nothing.
        let _ = visit(&key, &bytes, Chunks(count))?;
    }
    Ok(())
}
