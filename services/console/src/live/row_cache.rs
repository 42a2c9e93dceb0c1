//! The result rows of one window table, numbered in the order in which they last changed.
//!
//! An entry is *retained* if a new viewer gets it: the newest row of each key, as far as there is room. It is
//! *transient* if it is kept only a while, for those who are already watching: a deletion, or a row that has been
//! evicted.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use tidemark_types::Timestamp;

/// What the indexes take for each entry, roughly.
const ENTRY_BYTES: usize = 200;
/// The memory is divided by this to get the share of the transient entries.
const TRANSIENT_MEMORY_DIVISOR: usize = 8;
/// Bounds a read, so that no viewer holds the lock for long.
const ENTRIES_PER_READ: usize = 512;

pub(super) struct RowCache {
    /// Identifies this cache, because its entry numbers mean nothing in another.
    id: u64,
    /// The limit for all entries, in bytes.
    memory: usize,
    /// The number of the latest entry.
    latest: u64,
    /// The retained and the transient entries, by number.
    entries: BTreeMap<u64, Entry>,
    /// The number of each key's retained row.
    by_key: HashMap<Arc<[u8]>, u64>,
    /// The retained rows by their window's end and their number, which is the order of eviction.
    by_age: BTreeSet<(Timestamp, u64)>,
    retained_bytes: usize,
    /// The numbers of the transient entries, in the order in which they are removed.
    transient: VecDeque<u64>,
    transient_bytes: usize,
    /// The highest number among the transient entries that have been removed. A viewer who had joined before that
    /// entry, and has not read it, must start over.
    removed_up_to: u64,
    /// The end of the latest window that has lost a row for lack of room.
    truncated_until: Option<Timestamp>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub key: Arc<[u8]>,
    /// `None` deletes the key.
    pub row: Option<Arc<[u8]>>,
    /// The end of the row's window. It is `Timestamp::MAX` for a deletion and for a running total, so that they always
    /// count as current.
    pub end: Timestamp,
}

/// How far a viewer has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    /// The id of the cache that the numbers belong to.
    pub cache: u64,
    /// The number of the last entry that the viewer has passed.
    pub read: u64,
    /// The number of the latest entry when the viewer began. The viewer skips the transient entries up to this number:
    /// it has never had the rows that they delete, and is not owed the rows that had been evicted by then.
    pub joined: u64,
}

impl Entry {
    fn bytes(&self) -> usize {
        ENTRY_BYTES + self.key.len() + self.row.as_ref().map_or(0, |row| row.len())
    }
}

impl RowCache {
    pub fn new(id: u64, memory: usize) -> Self {
        Self {
            id,
            memory,
            latest: 0,
            entries: BTreeMap::new(),
            by_key: HashMap::new(),
            by_age: BTreeSet::new(),
            retained_bytes: 0,
            transient: VecDeque::new(),
            transient_bytes: 0,
            removed_up_to: 0,
            truncated_until: None,
        }
    }

    pub fn apply(&mut self, entry: Entry) {
        if let Some(former) = self.by_key.get(&entry.key).copied() {
            self.release(former);
            self.entries.remove(&former);
        }
        self.latest += 1;
        if entry.row.is_some() {
            self.by_key.insert(Arc::clone(&entry.key), self.latest);
            self.by_age.insert((entry.end, self.latest));
            self.retained_bytes += entry.bytes();
        } else {
            self.add_transient(self.latest, entry.bytes());
        }
        self.entries.insert(self.latest, entry);
        self.evict();
    }

    /// The cursor of a viewer who has no rows yet.
    pub fn start(&self) -> Cursor {
        Cursor { cache: self.id, read: 0, joined: self.latest }
    }

    /// Whether the cursor is this cache's, and no entry that the viewer still needs has been removed.
    pub fn can_resume(&self, cursor: Cursor) -> bool {
        cursor.cache == self.id && (self.removed_up_to..=self.latest).contains(&cursor.read.max(cursor.joined))
    }

    pub fn is_end(&self, cursor: Cursor) -> bool {
        cursor.read == self.latest
    }

    /// Returns some of the entries after `cursor`, and moves the cursor past them. With `now`, returns only entries of
    /// the windows that have not ended by then; if all have ended, those of the latest window.
    pub fn read(&self, cursor: &mut Cursor, now: Option<Timestamp>) -> Vec<(u64, Entry)> {
        let min_window_end = self.min_window_end(now);
        let mut found = Vec::new();
        let mut unread = self.entries.range(cursor.read + 1..);
        for (&number, entry) in unread.by_ref().take(ENTRIES_PER_READ) {
            // Of the entries from before the viewer joined, it gets only the retained ones, which `by_age` lists.
            let is_relevant = number > cursor.joined || self.by_age.contains(&(entry.end, number));
            if is_relevant && entry.end >= min_window_end {
                found.push((number, entry.clone()));
            }
            cursor.read = number;
        }
        if unread.next().is_none() {
            cursor.read = self.latest;
        }
        found
    }

    /// Whether a new viewer would lack some of the rows that it [reads](Self::read) with this `now`.
    pub fn is_truncated(&self, now: Option<Timestamp>) -> bool {
        self.truncated_until >= Some(self.min_window_end(now))
    }

    fn min_window_end(&self, now: Option<Timestamp>) -> Timestamp {
        match (now, self.by_age.last()) {
            (Some(now), Some(&(latest_end, _))) => now.min(latest_end),
            _ => Timestamp::MIN,
        }
    }

    /// Takes a row out of the retained rows, and returns its size.
    fn release(&mut self, number: u64) -> usize {
        let entry = &self.entries[&number];
        self.by_key.remove(&entry.key);
        self.by_age.remove(&(entry.end, number));
        self.retained_bytes -= entry.bytes();
        entry.bytes()
    }

    fn add_transient(&mut self, number: u64, bytes: usize) {
        self.transient.push_back(number);
        self.transient_bytes += bytes;
    }

    fn evict(&mut self) {
        let transient_limit = self.memory / TRANSIENT_MEMORY_DIVISOR;
        let retained_limit = self.memory - transient_limit;
        while self.retained_bytes > retained_limit
            && let Some(&(end, oldest)) = self.by_age.first()
        {
            let bytes = self.release(oldest);
            self.add_transient(oldest, bytes);
            self.truncated_until = self.truncated_until.max(Some(end));
        }
        while let Some(number) = self.transient.pop_front_if(|_| self.transient_bytes > transient_limit) {
            self.transient_bytes -= self.entries.remove(&number).map_or(0, |entry| entry.bytes());
            self.removed_up_to = self.removed_up_to.max(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With room for 14 rows, and for two transient entries.
    fn cache() -> RowCache {
        RowCache::new(1, 16 * (ENTRY_BYTES + 4))
    }

    fn put(cache: &mut RowCache, key: &str, row: Option<&str>, end: i64) {
        let end = row.map_or(Timestamp::MAX, |_| Timestamp::from_micros(end));
        cache.apply(Entry { key: key.as_bytes().into(), row: row.map(|row| row.as_bytes().into()), end });
    }

    fn read(cache: &RowCache, cursor: &mut Cursor, now: Option<i64>) -> Vec<String> {
        assert!(cache.can_resume(*cursor));
        let text = |(_, entry): &(u64, Entry)| [&*entry.key, b"=", entry.row.as_deref().unwrap_or(b"gone")].concat();
        let found = cache.read(cursor, now.map(Timestamp::from_micros));
        assert!(cache.is_end(*cursor));
        found.iter().map(|entry| String::from_utf8(text(entry)).unwrap()).collect()
    }

    #[test]
    fn a_new_viewer_gets_the_rows_and_a_slow_one_the_newest_revisions() {
        let mut cache = cache();
        for (key, row) in [("a", Some("1")), ("b", Some("1")), ("c", Some("1")), ("a", Some("2")), ("c", None)] {
            put(&mut cache, key, row, 0);
        }
        let mut cursor = cache.start();
        assert_eq!(read(&cache, &mut cursor, None), ["b=1", "a=2"]);
        (0..1000).for_each(|revision| put(&mut cache, "a", Some(&revision.to_string()), 0));
        put(&mut cache, "b", None, 0);
        assert_eq!(read(&cache, &mut cursor, None), ["a=999", "b=gone"]);
        assert!(read(&cache, &mut cursor, None).is_empty());
    }

    #[test]
    fn a_viewer_who_has_missed_a_deletion_or_comes_from_another_cache_starts_over() {
        let mut cache = cache();
        put(&mut cache, "a", Some("1"), 0);
        let cursor = cache.start();
        assert!(
            !cache.can_resume(Cursor { cache: 2, ..cursor }) && !cache.can_resume(Cursor { read: u64::MAX, ..cursor })
        );
        ["a", "b", "c"].into_iter().for_each(|key| put(&mut cache, key, None, 0));
        assert!(!cache.can_resume(cursor));
        assert!(read(&cache, &mut cache.start(), None).is_empty());
    }

    #[test]
    fn the_oldest_windows_give_way_and_their_amendments_still_reach_those_who_watch() {
        let mut cache = cache();
        (10..50).rev().for_each(|end| put(&mut cache, &end.to_string(), Some("x."), end));
        let mut cursor = cache.start();
        let rows = read(&cache, &mut cursor, None);
        assert_eq!((rows.len(), &*rows[13], cache.entries.len()), (14, "36=x.", 16));
        let is_truncated = |now: Option<i64>| cache.is_truncated(now.map(Timestamp::from_micros));
        assert_eq!([None, Some(35), Some(36)].map(is_truncated), [true, true, false]);
        put(&mut cache, "10", Some("y."), 10);
        assert_eq!(read(&cache, &mut cursor, None), ["10=y."]);
    }

    #[test]
    fn the_current_windows_are_those_that_have_not_ended_or_else_the_latest() {
        let mut cache = cache();
        [10, 20, 30].into_iter().for_each(|end| put(&mut cache, &end.to_string(), Some("x"), end));
        assert_eq!(read(&cache, &mut cache.start(), Some(15)), ["20=x", "30=x"]);
        assert_eq!(read(&cache, &mut cache.start(), Some(99)), ["30=x"]);
    }
}
