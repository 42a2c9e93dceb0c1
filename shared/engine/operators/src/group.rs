//! One key in one window, and the parts that it is made of.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use tidemark_plan::Window;
use tidemark_schema::Interval;
use tidemark_state::Entry;
use tidemark_types::{Timestamp, View};

use crate::WindowError;
use crate::accumulator::Accumulator;
use crate::by::By;
use crate::chunks::Chunks;

/// A group that is larger, such as one with a distinct count, is not written whole at every change.
pub(crate) const APPEND_FROM_BYTES: usize = 8 << 10;
/// What an appended record is taken to cost at least, so that there are never very many.
const RECORD_OVERHEAD: usize = 256;

/// The accumulators of some rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    /// Under `load: replace`: the partition of the stream whose next replacement voids these rows.
    pub replaced_by: Option<u16>,
    pub interval: Interval,
    pub accumulators: Vec<Accumulator>,
}

/// A part on its way to its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Partial {
    pub by: By,
    pub part: Part,
}

/// Stored as one record, or as several that add up to it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Group {
    /// Of the last row sent out.
    pub revision: i64,
    pub is_final: bool,
    /// One, unless some rows can be replaced and others not. None once all have been.
    parts: Vec<Part>,
    #[serde(skip)]
    chunks: Chunks,
    #[serde(skip)]
    log: Option<Log>,
}

/// How a large group is kept current: by appending, until that has cost as much as writing it whole.
#[derive(Debug)]
struct Log {
    unsaved: Vec<Part>,
    whole: usize,
    room: usize,
}

impl Part {
    pub fn new(window: &Window, interval: Interval, replaced_by: Option<u16>) -> Self {
        Self { replaced_by, interval, accumulators: window.aggregates.iter().map(Accumulator::new).collect() }
    }

    /// Counts in a row of the aggregates' arguments. Returns what [`Accumulator::add`] does.
    #[inline(always)]
    pub fn add(&mut self, arguments: &[View<'_>], row: usize, time: Timestamp) -> usize {
        let mut growth = 0;
        for (accumulator, argument) in self.accumulators.iter_mut().zip(arguments) {
            growth += accumulator.add_cell(argument, row, time);
        }
        growth
    }

    pub fn merge(&mut self, other: &Self) {
        self.interval = self.interval.hull(other.interval);
        self.accumulators.iter_mut().zip(&other.accumulators).for_each(|(own, theirs)| own.merge(theirs));
    }
}

impl Group {
    pub fn new(revision: i64) -> Self {
        Self { revision, ..Self::default() }
    }

    pub fn load(bytes: &[u8], chunks: Chunks) -> Result<Self, WindowError> {
        let (mut group, mut rest): (Self, _) = postcard::take_from_bytes(bytes)?;
        let (whole, mut appended) = (bytes.len() - rest.len(), rest.len());
        while !rest.is_empty() {
            let record: Self;
            (record, rest) = postcard::take_from_bytes(rest)?;
            (group.revision, group.is_final, appended) = (record.revision, record.is_final, appended + RECORD_OVERHEAD);
            record.parts.into_iter().for_each(|part| group.add(part));
        }
        Ok(Self { chunks, log: Log::after(whole, appended), ..group })
    }

    /// Whether any row has been sent for it.
    pub fn is_stored(&self) -> bool {
        !self.chunks.is_empty()
    }

    /// Its stored size, if that is so large that it is kept current by appending.
    pub fn large_size(&self) -> Option<usize> {
        self.log.as_ref().map(|log| log.whole)
    }

    /// `None` if it has no rows.
    pub fn interval(&self) -> Option<Interval> {
        self.parts.iter().map(|part| part.interval).reduce(Interval::hull)
    }

    /// All its parts as one.
    pub fn total(&self) -> Option<Cow<'_, Part>> {
        self.parts.iter().map(Cow::Borrowed).reduce(|mut total, part| {
            total.to_mut().merge(&part);
            total
        })
    }

    pub fn add(&mut self, part: Part) {
        self.log.iter_mut().for_each(|log| log.unsaved.push(part.clone()));
        let (replaced_by, interval) = (part.replaced_by, part.interval);
        let joins = |own: &Part| own.replaced_by == replaced_by && own.interval.overlaps(interval);
        match self.parts.as_mut_slice() {
            [] => self.parts = vec![part],
            [only] if joins(only) => only.merge(&part),
            _ => {
                let whole = self.parts.extract_if(.., |own| joins(own)).chain([part]).reduce(|mut whole, part| {
                    whole.merge(&part);
                    whole
                });
                self.parts.extend(whole);
            }
        }
    }

    pub fn has_rows_replaced_by(&self, partitions: &[u16]) -> bool {
        self.parts.iter().any(|part| part.replaced_by.is_some_and(|own| partitions.contains(&own)))
    }

    /// Empties it, and returns the parts that replacements in the given partitions leave.
    pub fn take_parts(&mut self, replaced: &[u16]) -> Vec<Part> {
        self.log = None;
        self.parts.retain(|part| part.replaced_by.is_none_or(|own| !replaced.contains(&own)));
        std::mem::take(&mut self.parts)
    }

    pub fn save(&mut self, key: &[u8], state: &mut Vec<Entry>) -> Result<(), WindowError> {
        if let Some(Log { unsaved, whole, room }) = self.log.take() {
            let record = postcard::to_stdvec(&Self {
                revision: self.revision,
                is_final: self.is_final,
                parts: unsaved,
                ..Self::default()
            })?;
            if let Some(room) = room.checked_sub(record.len() + RECORD_OVERHEAD) {
                self.chunks.append(key, &record, state);
                self.log = Some(Log { unsaved: Vec::new(), whole, room });
                return Ok(());
            }
        }
        let whole = postcard::to_stdvec(self)?;
        self.chunks.replace(key, &whole, state);
        self.log = Log::after(whole.len(), 0);
        Ok(())
    }

    pub fn erase(&mut self, key: &[u8], state: &mut Vec<Entry>) {
        self.chunks.replace(key, &[], state);
        self.log = None;
    }
}

impl Log {
    fn after(whole: usize, appended: usize) -> Option<Self> {
        (whole >= APPEND_FROM_BYTES).then(|| Self { unsaved: Vec::new(), whole, room: whole.saturating_sub(appended) })
    }
}
