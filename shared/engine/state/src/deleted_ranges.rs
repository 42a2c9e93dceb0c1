//! Remembers ranges of keys that hold nothing but tombstones, so that scans can skip them.
//!
//! Timers and expiring windows are queues: each commit scans from the front, and deletes what it finds there. Without
//! this, every scan would pass over all the tombstones that the earlier ones have left.

use std::collections::VecDeque;
use std::ops::Range;

/// A range with fewer tombstones than this is not worth remembering.
pub(crate) const MIN_TOMBSTONES: usize = 64;
/// A store has few queues, and every write is compared with every range.
const MAX_RANGES: usize = 8;

/// Oldest first.
#[derive(Default)]
pub(crate) struct DeletedRanges(VecDeque<Range<Vec<u8>>>);

impl DeletedRanges {
    /// The key at which a scan from `first` can begin instead, if that is a later one.
    pub fn skip_from(&self, first: &[u8]) -> Option<Vec<u8>> {
        self.0.iter().filter(|range| contains(range, first)).map(|range| &range.end).max().cloned()
    }

    pub fn add(&mut self, range: Range<Vec<u8>>) {
        self.0.retain(|other| other.start < range.start || other.end > range.end);
        if self.0.len() == MAX_RANGES {
            self.0.pop_front();
        }
        self.0.push_back(range);
    }

    /// Notes that `key` has been given a value, so that any range around it now ends there.
    pub fn end_at(&mut self, key: &[u8]) {
        for range in self.0.iter_mut().filter(|range| contains(range, key)) {
            range.end = key.to_vec();
        }
    }
}

fn contains(range: &Range<Vec<u8>>, key: &[u8]) -> bool {
    range.start.as_slice() <= key && key < range.end.as_slice()
}
