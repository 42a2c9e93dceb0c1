//! The rows of one window, numbered in the order in which they last changed.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use tidemark_types::Timestamp;

/// What the indexes take for each entry, roughly.
const ENTRY_BYTES: usize = 200;
/// The part of the memory that is for entries that pass.
const PASSING: usize = 8;
/// So that no viewer holds the lock for long.
const ENTRIES_PER_READ: usize = 512;

pub(super) struct Board {
    /// Numbers mean nothing on another board.
    id: u64,
    memory: usize,
    latest: u64,
    entries: BTreeMap<u64, Entry>,
    /// These two have the rows that a new viewer gets.
    by_key: HashMap<Arc<[u8]>, u64>,
    by_age: BTreeSet<(Timestamp, u64)>,
    held_bytes: usize,
    /// Deletions, and rows for which there is no room. They stay a while, for those who are already watching.
    passing: VecDeque<u64>,
    passing_bytes: usize,
    /// The highest number that has passed for good. A viewer who is not yet beyond it must start over.
    forgotten: u64,
    /// The end of the latest window that has lost a row for lack of room.
    cut_until: Option<Timestamp>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub key: Arc<[u8]>,
    /// `None` deletes the key.
    pub row: Option<Arc<[u8]>>,
    /// That of its window.
    pub end: Timestamp,
}

/// How far a viewer has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub board: u64,
    pub read: u64,
    /// The latest number when it began. What had passed by then is nothing to it.
    pub joined: u64,
}

impl Entry {
    fn bytes(&self) -> usize {
        ENTRY_BYTES + self.key.len() + self.row.as_ref().map_or(0, |row| row.len())
    }
}

impl Board {
    pub fn new(id: u64, memory: usize) -> Self {
        let (entries, by_key, by_age, passing) = Default::default();
        let (latest, forgotten, held_bytes, passing_bytes, cut_until) = Default::default();
        Self { id, memory, latest, entries, by_key, by_age, held_bytes, passing, passing_bytes, forgotten, cut_until }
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
            self.held_bytes += entry.bytes();
        } else {
            self.pass(self.latest, entry.bytes());
        }
        self.entries.insert(self.latest, entry);
        self.make_room();
    }

    /// The place of a viewer who has nothing.
    pub fn start(&self) -> Place {
        Place { board: self.id, read: 0, joined: self.latest }
    }

    pub fn can_go_on(&self, place: Place) -> bool {
        place.board == self.id && (self.forgotten..=self.latest).contains(&place.read.max(place.joined))
    }

    pub fn is_end(&self, place: Place) -> bool {
        place.read == self.latest
    }

    /// Some of the entries after `place`, which moves past them. With `now`, only of the windows that have not ended by
    /// then, or else of the latest.
    pub fn read(&self, place: &mut Place, now: Option<Timestamp>) -> Vec<(u64, Entry)> {
        let least_end = self.least_end(now);
        let (mut found, mut unread) = (Vec::new(), self.entries.range(place.read + 1..));
        for (&number, entry) in unread.by_ref().take(ENTRIES_PER_READ) {
            let is_news = number > place.joined || self.by_age.contains(&(entry.end, number));
            found.extend((is_news && entry.end >= least_end).then(|| (number, entry.clone())));
            place.read = number;
        }
        if unread.next().is_none() {
            place.read = self.latest;
        }
        found
    }

    /// Whether a new viewer would lack some of the rows that it [reads](Self::read) with this `now`.
    pub fn is_truncated(&self, now: Option<Timestamp>) -> bool {
        self.cut_until >= Some(self.least_end(now))
    }

    fn least_end(&self, now: Option<Timestamp>) -> Timestamp {
        now.zip(self.by_age.last()).map_or(Timestamp::MIN, |(now, (latest, _))| now.min(*latest))
    }

    /// Takes a row out of those that a new viewer gets, and returns its size.
    fn release(&mut self, number: u64) -> usize {
        let entry = &self.entries[&number];
        self.by_key.remove(&entry.key);
        self.by_age.remove(&(entry.end, number));
        self.held_bytes -= entry.bytes();
        entry.bytes()
    }

    fn pass(&mut self, number: u64, bytes: usize) {
        self.passing.push_back(number);
        self.passing_bytes += bytes;
    }

    fn make_room(&mut self) {
        while let Some(&(end, oldest)) =
            self.by_age.first().filter(|_| self.held_bytes > self.memory - self.memory / PASSING)
        {
            let bytes = self.release(oldest);
            self.pass(oldest, bytes);
            self.cut_until = self.cut_until.max(Some(end));
        }
        while let Some(number) = self.passing.pop_front_if(|_| self.passing_bytes > self.memory / PASSING) {
            self.passing_bytes -= self.entries.remove(&number).map_or(0, |entry| entry.bytes());
            self.forgotten = self.forgotten.max(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With room for 14 rows, and for two that pass.
    fn board() -> Board {
        Board::new(1, 16 * (ENTRY_BYTES + 4))
    }

    fn put(board: &mut Board, key: &str, row: Option<&str>, end: i64) {
        let end = row.map_or(Timestamp::MAX, |_| Timestamp::from_micros(end));
        board.apply(Entry { key: key.as_bytes().into(), row: row.map(|row| row.as_bytes().into()), end });
    }

    fn read(board: &Board, place: &mut Place, now: Option<i64>) -> Vec<String> {
        assert!(board.can_go_on(*place));
        let text = |(_, it): &(u64, Entry)| [&*it.key, b"=", it.row.as_deref().unwrap_or(b"gone")].concat();
        let found = board.read(place, now.map(Timestamp::from_micros));
        assert!(board.is_end(*place));
        found.iter().map(|it| String::from_utf8(text(it)).unwrap()).collect()
    }

    #[test]
    fn a_new_viewer_gets_the_rows_and_a_slow_one_the_newest_revisions() {
        let mut board = board();
        for (key, row) in [("a", Some("1")), ("b", Some("1")), ("c", Some("1")), ("a", Some("2")), ("c", None)] {
            put(&mut board, key, row, 0);
        }
        let mut place = board.start();
        assert_eq!(read(&board, &mut place, None), ["b=1", "a=2"]);
        (0..1000).for_each(|revision| put(&mut board, "a", Some(&revision.to_string()), 0));
        put(&mut board, "b", None, 0);
        assert_eq!(read(&board, &mut place, None), ["a=999", "b=gone"]);
        assert!(read(&board, &mut place, None).is_empty());
    }

    #[test]
    fn a_viewer_who_has_missed_a_deletion_or_comes_from_another_board_starts_over() {
        let mut board = board();
        put(&mut board, "a", Some("1"), 0);
        let place = board.start();
        assert!(!board.can_go_on(Place { board: 2, ..place }) && !board.can_go_on(Place { read: u64::MAX, ..place }));
        ["a", "b", "c"].into_iter().for_each(|key| put(&mut board, key, None, 0));
        assert!(!board.can_go_on(place));
        assert!(read(&board, &mut board.start(), None).is_empty());
    }

    #[test]
    fn the_oldest_windows_give_way_and_their_amendments_still_reach_those_who_watch() {
        let mut board = board();
        (10..50).rev().for_each(|end| put(&mut board, &end.to_string(), Some("x."), end));
        let mut place = board.start();
        let rows = read(&board, &mut place, None);
        assert_eq!((rows.len(), &*rows[13], board.entries.len()), (14, "36=x.", 16));
        let is_truncated = |now: Option<i64>| board.is_truncated(now.map(Timestamp::from_micros));
        assert_eq!([None, Some(35), Some(36)].map(is_truncated), [true, true, false]);
        put(&mut board, "10", Some("y."), 10);
        assert_eq!(read(&board, &mut place, None), ["10=y."]);
    }

    #[test]
    fn the_current_windows_are_those_that_have_not_ended_or_else_the_latest() {
        let mut board = board();
        [10, 20, 30].into_iter().for_each(|end| put(&mut board, &end.to_string(), Some("x"), end));
        assert_eq!(read(&board, &mut board.start(), Some(15)), ["20=x", "30=x"]);
        assert_eq!(read(&board, &mut board.start(), Some(99)), ["30=x"]);
    }
}
