//! A group is one key in one window. It takes partial aggregates, and gives their total and the entries that store it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use tidemark_plan::Window;
use tidemark_schema::Interval;
use tidemark_state::Entry;
use tidemark_types::{ColumnView, Timestamp};

use crate::WindowError;
use crate::accumulator::Accumulator;
use crate::chunks::Chunks;
use crate::group_key::GroupKey;

/// A group that is larger, such as one with a distinct count, is not written whole at every change.
pub(crate) const APPEND_FROM_BYTES: usize = 8 << 10;
/// What an appended record is taken to cost at least, so that there are never very many.
const RECORD_OVERHEAD: usize = 256;

/// The accumulators of some rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PartialAggregate {
    /// Under `load: replace`: the partition of the stream whose next replacement voids these rows.
    pub replaced_by: Option<u16>,
    pub interval: Interval,
    pub accumulators: Vec<Accumulator>,
}

/// A partial result: a partial aggregate and the key of the group that it is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct KeyedPartial {
    pub by: GroupKey,
    pub part: PartialAggregate,
}

/// One key's state in one window. Stored as one record, or as several that add up to it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Group {
    /// The revision of the last row emitted.
    pub revision: i64,
    pub is_final: bool,
    /// One part, unless some rows can be replaced and others not. Empty once all rows have been replaced.
    parts: Vec<PartialAggregate>,
    #[serde(skip)]
    chunks: Chunks,
    #[serde(skip)]
    log: Option<AppendLog>,
}

/// How a large group is kept current: by appending, until that has cost as much as writing it whole.
#[derive(Debug)]
struct AppendLog {
    unsaved: Vec<PartialAggregate>,
    /// The group's size when it was last written whole.
    whole_bytes: usize,
    /// How much more may be appended before the group is written whole again.
    spare_bytes: usize,
}

impl PartialAggregate {
    pub fn new(window: &Window, interval: Interval, replaced_by: Option<u16>) -> Self {
        Self { replaced_by, interval, accumulators: window.aggregates.iter().map(Accumulator::new).collect() }
    }

    /// Adds one row of the aggregates' arguments. Returns how many bytes the accumulators may have grown by.
    #[inline(always)]
    pub fn add(&mut self, arguments: &[ColumnView<'_>], row: usize, time: Timestamp) -> usize {
        let mut growth = 0;
        for (accumulator, argument) in self.accumulators.iter_mut().zip(arguments) {
            growth += accumulator.add_cell(argument, row, time);
        }
        growth
    }

    pub fn merge(&mut self, other: &Self) {
        self.interval = self.interval.hull(other.interval);
        for (accumulator, more) in self.accumulators.iter_mut().zip(&other.accumulators) {
            accumulator.merge(more);
        }
    }
}

impl Group {
    pub fn new(revision: i64) -> Self {
        Self { revision, ..Self::default() }
    }

    pub fn load(bytes: &[u8], chunks: Chunks) -> Result<Self, WindowError> {
        let (mut group, mut rest): (Self, _) = postcard::take_from_bytes(bytes)?;
        let whole_bytes = bytes.len() - rest.len();
        let mut appended = rest.len();
        while !rest.is_empty() {
            let record: Self;
            (record, rest) = postcard::take_from_bytes(rest)?;
            group.revision = record.revision;
            group.is_final = record.is_final;
            appended += RECORD_OVERHEAD;
            for part in record.parts {
                group.add(part);
            }
        }
        Ok(Self { chunks, log: AppendLog::after(whole_bytes, appended), ..group })
    }

    /// Whether the group is stored under a key of its own. For a session, that means a row has been emitted for it.
    pub fn is_stored(&self) -> bool {
        !self.chunks.is_empty()
    }

    /// The stored size, if the group is so large that it is kept current by appending.
    pub fn large_size(&self) -> Option<usize> {
        self.log.as_ref().map(|log| log.whole_bytes)
    }

    /// The time that the parts cover. `None` if the group has no rows.
    pub fn interval(&self) -> Option<Interval> {
        self.parts.iter().map(|part| part.interval).reduce(Interval::hull)
    }

    /// All the parts merged into one.
    pub fn total(&self) -> Option<Cow<'_, PartialAggregate>> {
        self.parts.iter().map(Cow::Borrowed).reduce(|mut total, part| {
            total.to_mut().merge(&part);
            total
        })
    }

    pub fn add(&mut self, part: PartialAggregate) {
        if let Some(log) = &mut self.log {
            log.unsaved.push(part.clone());
        }
        let replaced_by = part.replaced_by;
        let interval = part.interval;
        let joins =
            |existing: &PartialAggregate| existing.replaced_by == replaced_by && existing.interval.overlaps(interval);
        match self.parts.as_mut_slice() {
            [] => self.parts = vec![part],
            [only] if joins(only) => only.merge(&part),
            _ => {
                let joined = self.parts.extract_if(.., |existing| joins(existing));
                let merged = joined.chain([part]).reduce(|mut merged, part| {
                    merged.merge(&part);
                    merged
                });
                self.parts.extend(merged);
            }
        }
    }

    pub fn has_rows_replaced_by(&self, partitions: &[u16]) -> bool {
        self.parts.iter().any(|part| part.replaced_by.is_some_and(|partition| partitions.contains(&partition)))
    }

    /// Empties the group, and returns the parts that survive a replacement in the `replaced` partitions.
    pub fn take_parts(&mut self, replaced: &[u16]) -> Vec<PartialAggregate> {
        self.log = None;
        self.parts.retain(|part| part.replaced_by.is_none_or(|partition| !replaced.contains(&partition)));
        std::mem::take(&mut self.parts)
    }

    pub fn save(&mut self, key: &[u8], state: &mut Vec<Entry>) -> Result<(), WindowError> {
        if let Some(AppendLog { unsaved, whole_bytes, spare_bytes }) = self.log.take() {
            let record = postcard::to_stdvec(&Self {
                revision: self.revision,
                is_final: self.is_final,
                parts: unsaved,
                ..Self::default()
            })?;
            if let Some(spare_bytes) = spare_bytes.checked_sub(record.len() + RECORD_OVERHEAD) {
                self.chunks.append(key, &record, state);
                self.log = Some(AppendLog { unsaved: Vec::new(), whole_bytes, spare_bytes });
                return Ok(());
            }
        }
        let whole = postcard::to_stdvec(self)?;
        self.chunks.replace(key, &whole, state);
        self.log = AppendLog::after(whole.len(), 0);
        Ok(())
    }

    pub fn erase(&mut self, key: &[u8], state: &mut Vec<Entry>) {
        self.chunks.replace(key, &[], state);
        self.log = None;
    }
}

impl AppendLog {
    /// The log of a group that is stored in these sizes. `None` if the group is too small to need one.
    fn after(whole_bytes: usize, appended: usize) -> Option<Self> {
        let spare_bytes = whole_bytes.saturating_sub(appended);
        (whole_bytes >= APPEND_FROM_BYTES).then(|| Self { unsaved: Vec::new(), whole_bytes, spare_bytes })
    }
}
