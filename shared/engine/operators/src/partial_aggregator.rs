//! The first phase of aggregation, for each row: takes rows, and gives partial results and late rows.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use arrow::compute::take_record_batch;
use foldhash::fast::RandomState;
use indexmap::{Equivalent, IndexMap};
use tidemark_plan::{Window, WindowKind};
use tidemark_types::ColumnView;

use crate::WindowError;
use crate::budget::HELD_BYTES_PER_RESULT;
use crate::group::{KeyedPartial, PartialAggregate};
use crate::group_key::GroupKey;
use crate::inputs::Inputs;
use crate::slicer::{SliceAssignment, Slicer};
use crate::state::Progress;

/// A Postgres index entry holds about 2,700 bytes.
const MAX_KEY_BYTES: usize = 2400;
/// A partial result must fit in a message. Beyond this, another is begun.
const MAX_PARTIAL_BYTES: usize = 256 << 10;

/// What tells one partial result from another.
#[derive(PartialEq, Eq, Hash)]
struct PartialKey<B> {
    by: B,
    slice: i64,
    is_replaceable: bool,
}

impl Equivalent<PartialKey<GroupKey>> for PartialKey<&[u8]> {
    #[inline]
    fn equivalent(&self, stored: &PartialKey<GroupKey>) -> bool {
        (self.slice, self.is_replaceable, self.by) == (stored.slice, stored.is_replaceable, &*stored.by)
    }
}

/// Counts of rows, by what became of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowCounts {
    pub on_time: u64,
    /// Counted in a window that had closed.
    pub amended: u64,
    /// Sent to the late table.
    pub late: u64,
    pub filtered: u64,
}

/// Aggregates the rows that one partition of a stream has had since the last flush.
pub(crate) struct PartialAggregator {
    window: Arc<Window>,
    partition: u16,
    slicer: Slicer,
    /// The partial results that still take rows, each with the bytes that it has grown by.
    filling: IndexMap<PartialKey<GroupKey>, (PartialAggregate, usize), RandomState>,
    full: Vec<KeyedPartial>,
    /// For hopping windows: a hash for each key and [neighbourhood](SliceAssignment::neighbourhood) that has rows.
    neighbourhoods: HashSet<u64, RandomState>,
    /// The most windows that one row is in.
    overlap: usize,
    /// The bytes of keys, late rows and what partial results have grown by.
    held_bytes: usize,
    pub late: Vec<RecordBatch>,
    pub row_counts: RowCounts,
}

impl PartialAggregator {
    pub fn new(window: &Arc<Window>, partition: u16) -> Self {
        let overlap = if let WindowKind::Grid(grid) = window.shape { grid.overlap() } else { 1 };
        Self {
            window: Arc::clone(window),
            partition,
            slicer: Slicer::new(window.shape),
            filling: IndexMap::default(),
            full: Vec::new(),
            neighbourhoods: HashSet::default(),
            overlap,
            held_bytes: 0,
            late: Vec::new(),
            row_counts: RowCounts::default(),
        }
    }

    /// Roughly how many results the rows so far will change. A late row counts as one, and what is large as several.
    pub fn work(&self) -> usize {
        let results = (self.filling.len() + self.full.len()).max(self.neighbourhoods.len() * self.overlap);
        results + self.row_counts.late as usize + self.held_bytes / HELD_BYTES_PER_RESULT
    }

    /// Takes the given rows of a batch. The watermark moves row by row, so how they are batched changes nothing. Once
    /// [`work`](Self::work) has reached `max_work`, it stops before a row that `may_stop` allows, and returns that row.
    pub fn apply(
        &mut self,
        inputs: &Inputs<'_>,
        rows: impl Iterator<Item = usize>,
        progress: &mut Progress,
        max_work: usize,
        may_stop: impl Fn(usize) -> bool,
    ) -> Result<Option<usize>, WindowError> {
        let window = Arc::clone(&self.window);
        let times = ColumnView::named(inputs.rows, &window.stream.time)?;
        let arguments = views(&inputs.arguments)?;
        let mut diverted = Vec::new();
        let mut stopped_at = None;
        for row in rows {
            if self.work() >= max_work && may_stop(row) {
                stopped_at = Some(row);
                break;
            }
            let Some(time) = window.event_time(&times.get(row)) else {
                diverted.push((row, "it has no event time".to_owned()));
                continue;
            };
            match inputs.failures.get(&row) {
                Some(reason) => diverted.push((row, reason.clone())),
                None if !inputs.is_selected(row) => self.row_counts.filtered += 1,
                None => {
                    let assignment = self.slicer.assign(time);
                    let by = inputs.by.get(row);
                    match self.admit(&assignment, by, progress) {
                        Ok(()) => {
                            let add = |part: &mut PartialAggregate| part.add(&arguments, row, time);
                            self.add_row(by, &assignment, inputs.is_replaceable(row), add);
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

    /// Returns the partial results, and starts over.
    pub fn take(&mut self) -> Vec<KeyedPartial> {
        self.neighbourhoods = HashSet::default();
        self.held_bytes = 0;
        let filling = std::mem::take(&mut self.filling).into_iter().map(|(key, (part, _))| partial(key, part));
        std::mem::take(&mut self.full).into_iter().chain(filling).collect()
    }

    /// Counts a row as on time or as an amendment. The error says why the row goes to the late table instead.
    #[inline(always)]
    fn admit(&mut self, assignment: &SliceAssignment, by: &[u8], progress: &Progress) -> Result<(), String> {
        let watermark = progress.watermark.time();
        if !assignment.is_storable {
            return Err("its window reaches outside the years 1 to 9999".to_owned());
        } else if by.len() > MAX_KEY_BYTES {
            return Err(format!("its values of `by` are too long: they may have {MAX_KEY_BYTES} bytes"));
        } else if self.window.is_sealed(assignment.first_end, watermark) {
            return Err(format!("late: the watermark was already at {watermark}"));
        }
        let is_closed = assignment.first_end <= watermark.max(progress.closed.time());
        if is_closed {
            self.row_counts.amended += 1;
        } else {
            self.row_counts.on_time += 1;
        }
        Ok(())
    }

    #[inline]
    fn add_row(
        &mut self,
        by: &[u8],
        assignment: &SliceAssignment,
        is_replaceable: bool,
        add: impl FnOnce(&mut PartialAggregate) -> usize,
    ) {
        let slice = assignment.slice;
        let index = self.filling.get_index_of(&PartialKey { by, slice, is_replaceable }).unwrap_or_else(|| {
            self.held_bytes += by.len();
            if self.overlap > 1 {
                self.neighbourhoods.insert(self.filling.hasher().hash_one((by, assignment.neighbourhood)));
            }
            let part =
                PartialAggregate::new(&self.window, assignment.interval, is_replaceable.then_some(self.partition));
            self.filling.insert_full(PartialKey { by: by.into(), slice, is_replaceable }, (part, 0)).0
        });
        let (part, bytes) = &mut self.filling[index];
        part.interval = part.interval.hull(assignment.interval);
        let growth = add(part);
        *bytes += growth;
        self.held_bytes += growth;
        if *bytes >= MAX_PARTIAL_BYTES
            && let Some((key, (part, _))) = self.filling.swap_remove_index(index)
        {
            self.full.push(partial(key, part));
        }
    }

    /// Keeps the given rows of a batch, each with its reason, for the late table.
    fn divert(&mut self, rows: &RecordBatch, diverted: Vec<(usize, String)>) -> Result<(), WindowError> {
        if !diverted.is_empty() {
            self.row_counts.late += diverted.len() as u64;
            let indices: UInt64Array = diverted.iter().map(|(row, _)| *row as u64).collect();
            let mut columns = take_record_batch(rows, &indices)?.columns().to_vec();
            columns.push(Arc::new(StringArray::from_iter_values(diverted.into_iter().map(|(_, reason)| reason))));
            let late = RecordBatch::try_new(self.window.late.schema(), columns)?;
            self.held_bytes += late.get_array_memory_size();
            self.late.push(late);
        }
        Ok(())
    }
}

fn partial(key: PartialKey<GroupKey>, part: PartialAggregate) -> KeyedPartial {
    KeyedPartial { by: key.by, part }
}

fn views(arrays: &[ArrayRef]) -> Result<Vec<ColumnView<'_>>, WindowError> {
    arrays.iter().map(|values| Ok(ColumnView::new(values)?)).collect()
}
