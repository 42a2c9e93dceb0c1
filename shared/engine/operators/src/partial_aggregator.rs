//! The work that is done for each row: deciding whether it counts, and adding it to one partial result.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use arrow::compute::take_record_batch;
use foldhash::fast::RandomState;
use indexmap::{Equivalent, IndexMap};
use tidemark_plan::{Shape, Window};
use tidemark_types::View;

use crate::WindowError;
use crate::budget::HELD_BYTES_PER_RESULT;
use crate::by::By;
use crate::group::{Part, Partial};
use crate::inputs::Inputs;
use crate::slice::{Place, Slicer};
use crate::state::Progress;

/// A Postgres index entry holds about 2,700 bytes.
const MAX_KEY_BYTES: usize = 2400;
/// A partial result must fit in a message. Beyond this, another is begun.
const MAX_PARTIAL_BYTES: usize = 256 << 10;

/// What tells one partial result from another.
#[derive(PartialEq, Eq, Hash)]
struct Name<B> {
    by: B,
    slice: i64,
    is_replaceable: bool,
}

impl Equivalent<Name<By>> for Name<&[u8]> {
    #[inline]
    fn equivalent(&self, stored: &Name<By>) -> bool {
        (self.slice, self.is_replaceable, self.by) == (stored.slice, stored.is_replaceable, &*stored.by)
    }
}

/// What became of some rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub on_time: u64,
    /// Counted in a window that had closed.
    pub amended: u64,
    /// Sent to the late table.
    pub late: u64,
    pub filtered: u64,
}

/// What one partition of a stream has brought since the last flush.
pub(crate) struct PartialAggregator {
    window: Arc<Window>,
    partition: u16,
    slicer: Slicer,
    /// By name, each with the bytes that it has grown by.
    filling: IndexMap<Name<By>, (Part, usize), RandomState>,
    full: Vec<Partial>,
    /// Of hopping windows: a hash for each key and [neighbourhood](Place::neighbourhood) that has rows.
    neighbourhoods: HashSet<u64, RandomState>,
    /// The most windows that one row is in.
    overlap: usize,
    /// The bytes of keys, late rows and what partial results have grown by.
    held: usize,
    pub late: Vec<RecordBatch>,
    pub tally: Tally,
}

impl PartialAggregator {
    pub fn new(window: &Arc<Window>, partition: u16) -> Self {
        let (filling, full, neighbourhoods, late, tally) = Default::default();
        let (window, slicer) = (Arc::clone(window), Slicer::new(window.shape));
        let overlap = if let Shape::Grid(grid) = window.shape { grid.overlap() } else { 1 };
        Self { window, partition, slicer, filling, full, neighbourhoods, overlap, held: 0, late, tally }
    }

    /// Roughly how many results the rows so far will change. A late row counts as one, and what is large as several.
    pub fn work(&self) -> usize {
        let results = (self.filling.len() + self.full.len()).max(self.neighbourhoods.len() * self.overlap);
        results + self.tally.late as usize + self.held / HELD_BYTES_PER_RESULT
    }

    /// Takes the given rows of a batch. The watermark moves row by row, so how they are batched changes nothing. Once
    /// [`work`](Self::work) has reached `most`, it stops before a row that `may_stop` allows, and returns that row.
    pub fn apply(
        &mut self,
        inputs: &Inputs<'_>,
        rows: impl Iterator<Item = usize>,
        progress: &mut Progress,
        (most, may_stop): (usize, impl Fn(usize) -> bool),
    ) -> Result<Option<usize>, WindowError> {
        let window = Arc::clone(&self.window);
        let (times, arguments) = (View::named(inputs.rows, &window.stream.time)?, views(&inputs.arguments)?);
        let (mut diverted, mut stopped_at) = (Vec::new(), None);
        for row in rows {
            if self.work() >= most && may_stop(row) {
                stopped_at = Some(row);
                break;
            }
            let Some(time) = window.event_time(&times.get(row)) else {
                diverted.push((row, "it has no event time".to_owned()));
                continue;
            };
            match inputs.failures.get(&row) {
                Some(reason) => diverted.push((row, reason.clone())),
                None if !inputs.is_selected(row) => self.tally.filtered += 1,
                None => {
                    let (place, by) = (self.slicer.place(time), inputs.by.get(row));
                    match self.admit(&place, by, progress) {
                        Ok(()) => {
                            let add = |part: &mut Part| part.add(&arguments, row, time);
                            self.count(by, &place, inputs.is_replaceable(row), add);
                        }
                        Err(reason) => diverted.push((row, reason)),
                    }
                }
            }
            progress.watermark.advance(time - window.delay);
        }
        self.divert(inputs.rows, diverted)?;
        Ok(stopped_at)
    }

    /// Forgets the rows that a new load replaces.
    pub fn replace(&mut self) {
        self.filling.retain(|_, (part, _)| part.replaced_by.is_none());
        self.full.retain(|partial| partial.part.replaced_by.is_none());
    }

    pub fn take(&mut self) -> Vec<Partial> {
        (self.neighbourhoods, self.held) = Default::default();
        let filling = std::mem::take(&mut self.filling).into_iter().map(|(name, (part, _))| partial(name, part));
        std::mem::take(&mut self.full).into_iter().chain(filling).collect()
    }

    /// The error says why the row goes to the late table.
    #[inline(always)]
    fn admit(&mut self, place: &Place, by: &[u8], progress: &Progress) -> Result<(), String> {
        let watermark = progress.watermark.time();
        if !place.is_storable {
            return Err("its window reaches outside the years 1 to 9999".to_owned());
        } else if by.len() > MAX_KEY_BYTES {
            return Err(format!("its values of `by` are too long: they may have {MAX_KEY_BYTES} bytes"));
        } else if self.window.is_sealed(place.first_end, watermark) {
            return Err(format!("late: the watermark was already at {watermark}"));
        }
        let is_closed = place.first_end <= watermark.max(progress.closed.time());
        *if is_closed { &mut self.tally.amended } else { &mut self.tally.on_time } += 1;
        Ok(())
    }

    #[inline]
    fn count(&mut self, by: &[u8], place: &Place, is_replaceable: bool, add: impl FnOnce(&mut Part) -> usize) {
        let slice = place.slice;
        let index = self.filling.get_index_of(&Name { by, slice, is_replaceable }).unwrap_or_else(|| {
            self.held += by.len();
            if self.overlap > 1 {
                self.neighbourhoods.insert(self.filling.hasher().hash_one((by, place.neighbourhood)));
            }
            let part = Part::new(&self.window, place.interval, is_replaceable.then_some(self.partition));
            self.filling.insert_full(Name { by: by.into(), slice, is_replaceable }, (part, 0)).0
        });
        let (part, bytes) = &mut self.filling[index];
        part.interval = part.interval.hull(place.interval);
        let growth = add(part);
        (*bytes, self.held) = (*bytes + growth, self.held + growth);
        if *bytes >= MAX_PARTIAL_BYTES {
            self.full.extend(self.filling.swap_remove_index(index).map(|(name, (part, _))| partial(name, part)));
        }
    }

    /// Keeps the given rows of a batch, each with its reason, for the late table.
    fn divert(&mut self, rows: &RecordBatch, diverted: Vec<(usize, String)>) -> Result<(), WindowError> {
        if !diverted.is_empty() {
            self.tally.late += diverted.len() as u64;
            let indices: UInt64Array = diverted.iter().map(|(row, _)| *row as u64).collect();
            let mut columns = take_record_batch(rows, &indices)?.columns().to_vec();
            columns.push(Arc::new(StringArray::from_iter_values(diverted.into_iter().map(|(_, reason)| reason))));
            let late = RecordBatch::try_new(self.window.late.schema(), columns)?;
            self.held += late.get_array_memory_size();
            self.late.push(late);
        }
        Ok(())
    }
}

fn partial(name: Name<By>, part: Part) -> Partial {
    Partial { by: name.by, part }
}

fn views(arrays: &[ArrayRef]) -> Result<Vec<View<'_>>, WindowError> {
    arrays.iter().map(|values| Ok(View::new(values)?)).collect()
}
