//! The groups of a window are stored by the page, in the order of their values of `by`. A commit that changes many of
//! them then costs a message and a disk write for each page, and not for each group.
//!
//! A page is a run of records: the values of `by`, then the group, each after its length. A few changes are appended,
//! where a later record overrides an earlier one, so that one row does not have a whole page written.

use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::WindowError;
use crate::chunks::{self, Chunks};
use crate::state::{GROUP, time_first};

const PAGE_BYTES: usize = 7000;
const MAX_CHUNKS: usize = 12;
/// Follows the window's start in a page's key, and is followed by the greatest `by` that the page may hold.
const UP_TO: u8 = 0;
/// Follows the window's start in the key of the last page, which holds all the rest.
const REST: u8 = 1;

/// The values of `by`, and the group as it is stored.
pub(crate) type Record<'a> = (&'a [u8], &'a [u8]);

pub(crate) struct Page {
    start: Timestamp,
    key: Vec<u8>,
    bytes: Vec<u8>,
    chunks: Chunks,
}

/// What a flush does to a page.
#[derive(Default)]
pub(crate) struct PageEdit {
    /// All the records that the page is to have.
    whole: Vec<u8>,
    /// Where each record ends in `whole`.
    ends: Vec<usize>,
    /// Only the records that are new or changed.
    changed: Vec<u8>,
    has_removal: bool,
}

impl Page {
    /// Loads the page where `by` belongs, in the window that begins at `start`.
    pub fn load(stored: &Store, start: Timestamp, by: &[u8]) -> Result<Self, WindowError> {
        let found = chunks::find(stored, &time_first(GROUP, start, &[]), &key_up_to(start, by))?;
        let (key, bytes, chunks) = found.unwrap_or((time_first(GROUP, start, &[REST]), Vec::new(), Chunks::default()));
        Ok(Self { start, key, bytes, chunks })
    }

    /// Whether `by` belongs here or in an earlier page.
    pub fn reaches(&self, by: &[u8]) -> bool {
        self.last().is_none_or(|last| by <= last)
    }

    /// A value of `by` that belongs in the next page, if there can be one. No value of `by` is a prefix of another, so
    /// none is skipped.
    pub fn next_page_key(&self) -> Option<Vec<u8>> {
        self.last().map(|last| [last, &[u8::MAX]].concat())
    }

    /// The newest record of each group, sorted by `by`.
    pub fn records(&self) -> Result<Vec<Record<'_>>, WindowError> {
        let mut records = parse(&self.bytes)?;
        if self.chunks.len() > 1 {
            records.sort_by_key(|(by, _)| *by);
            records.dedup_by(|newer, older| {
                let is_same = newer.0 == older.0;
                if is_same {
                    *older = *newer;
                }
                is_same
            });
        }
        Ok(records)
    }

    /// Appends the changed records if they are few. Otherwise rewrites the page, and splits it if it is too large.
    pub fn write(mut self, edit: &PageEdit, state: &mut Vec<Entry>) -> Result<(), WindowError> {
        let PageEdit { whole, ends, changed, has_removal } = edit;
        let is_small_change = 2 * changed.len() < whole.len();
        let stays_compact = self.bytes.len() + changed.len() <= 2 * whole.len().min(PAGE_BYTES);
        let can_append = is_small_change && stays_compact && self.chunks.len() < MAX_CHUNKS;
        if !has_removal && (changed.is_empty() || can_append) {
            self.chunks.append(&self.key, changed, state);
            return Ok(());
        }
        // The last piece keeps the key, so that together the pieces cover the page's range.
        let pieces = whole.len().div_ceil(PAGE_BYTES).max(1);
        let size = whole.len().div_ceil(pieces);
        let mut from = 0;
        let starts = [0].into_iter().chain(ends.iter().copied());
        for (record, &end) in starts.zip(ends).filter(|(_, end)| **end < whole.len()) {
            if end - from >= size {
                let (by, _) = postcard::take_from_bytes::<&[u8]>(&whole[record..])?;
                Chunks::default().append(&key_up_to(self.start, by), &whole[from..end], state);
                from = end;
            }
        }
        self.chunks.replace(&self.key, &whole[from..], state);
        Ok(())
    }

    pub fn erase(mut self, state: &mut Vec<Entry>) {
        self.chunks.replace(&self.key, &[], state);
    }

    /// The greatest `by` that the page may hold. `None` for a window's last page.
    fn last(&self) -> Option<&[u8]> {
        self.key.get(1 + size_of::<Timestamp>()..)?.strip_prefix(&[UP_TO])
    }
}

impl PageEdit {
    /// Adds a record that is unchanged. Records must come sorted, here and in [`put`](Self::put).
    pub fn keep(&mut self, record: Record<'_>) -> Result<(), WindowError> {
        let (by, group) = record;
        for bytes in [by, group] {
            self.whole.extend_from_slice(postcard::to_slice(&bytes.len(), &mut [0; 10])?);
            self.whole.extend_from_slice(bytes);
        }
        self.ends.push(self.whole.len());
        Ok(())
    }

    /// Adds a record that is new or changed.
    pub fn put(&mut self, record: Record<'_>) -> Result<(), WindowError> {
        let from = self.whole.len();
        self.keep(record)?;
        self.changed.extend_from_slice(&self.whole[from..]);
        Ok(())
    }

    /// Notes that a stored record is neither kept nor put, so that the page must be rewritten.
    pub fn note_removal(&mut self) {
        self.has_removal = true;
    }

    pub fn clear(&mut self) {
        self.whole.clear();
        self.ends.clear();
        self.changed.clear();
        self.has_removal = false;
    }
}

fn key_up_to(start: Timestamp, by: &[u8]) -> Vec<u8> {
    let mut key = time_first(GROUP, start, &[UP_TO]);
    key.extend_from_slice(by);
    key
}

fn parse(mut bytes: &[u8]) -> Result<Vec<Record<'_>>, WindowError> {
    let mut records = Vec::with_capacity(bytes.len() / 32);
    while !bytes.is_empty() {
        let (record, rest) = postcard::take_from_bytes(bytes)?;
        records.push(record);
        bytes = rest;
    }
    Ok(records)
}
