//! Turning consecutive records into a batch of rows and a batch of rejects. The records are first collected as they
//! are, and then read a column at a time, which another thread can do.

mod cells;
mod named;
mod rejects;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, StringArray, UInt32Array, new_null_array,
};
use arrow::compute::{FilterBuilder, filter_record_batch, take};
use arrow::error::ArrowError;
use cells::CellSpan;
pub(crate) use named::named_cells;
use rules::CheckedRows;
use tidemark_plan::Stream;
use tidemark_schema::{Interval, RejectCode, RowError, Unmatched, columns};
use tidemark_types::{ColumnView, RowsBuilder, Span, arrow_schema, printable};

use crate::plan::ReadPlan;
use crate::record::Record;
use crate::typed::{Batch, TypedRow};
use crate::{Enrichment, Load};

const MAX_ROWS: usize = 32_768;
const MAX_BYTES: usize = 8 << 20;

/// What became of some consecutive rows of a file.
pub struct Chunk {
    /// The accepted rows, in the stream's message columns.
    pub rows: RecordBatch,
    /// The rejected rows, in the columns of the stream's rejects table, ordered by line.
    pub rejects: RecordBatch,
    /// The error of each reject, for the receipt.
    pub errors: Vec<RowError>,
    /// The code of each reject, for the metrics.
    pub codes: Vec<RejectCode>,
    /// How many rows the stream's `where` has left out.
    pub filtered: u64,
    /// By the stream that was looked in, the accepted rows whose key a lookup did not find.
    pub unmatched: BTreeMap<String, Unmatched>,
    /// By field, the currencies that stood beside its numbers.
    pub currencies: BTreeMap<String, BTreeSet<String>>,
    /// The interval that contains the event times of `rows`.
    pub event_times: Option<Interval>,
}

impl Chunk {
    pub(crate) fn is_full(rows: usize, bytes: usize) -> bool {
        rows >= MAX_ROWS || bytes >= MAX_BYTES
    }
}

/// Where rows came from, within their load.
#[derive(Clone, Default)]
pub(crate) struct Lineage {
    pub file_name: Option<String>,
    pub file_date: Option<i32>,
    pub replay_of: Option<String>,
}

/// What is wrong with a row.
struct Rejection {
    code: RejectCode,
    column: Option<String>,
    value: Option<String>,
    reason: String,
}

enum Verdict {
    Accepted,
    Filtered,
    Rejected(Box<Rejection>),
}

/// Consecutive rows with the same lineage and plan, and from the same batch.
struct Segment {
    rows: Range<usize>,
    lineage: Lineage,
    /// `None` for something that could not be split into rows.
    plan: Option<Arc<ReadPlan>>,
    /// For typed rows: their batch, and the index of the segment's first row in that batch.
    batch: Option<(Arc<Batch>, usize)>,
}

impl Segment {
    /// `row` is the row's index in the chunk.
    fn typed_row(&self, row: usize) -> Option<TypedRow<'_>> {
        self.batch.as_ref().map(|(batch, first)| TypedRow { batch, index: first + (row - self.rows.start) })
    }
}

/// The rows of a chunk as they came: split into cells, and not read yet.
pub(crate) struct RawChunk {
    stream: Arc<Stream>,
    segments: Vec<Segment>,
    /// The raw bytes of all rows, end to end.
    texts: Vec<u8>,
    /// For each row, where it ends in `texts`.
    ends: Vec<usize>,
    lines: Vec<i64>,
    /// For each row, the first reason found to reject it.
    rejections: Vec<Option<Box<Rejection>>>,
    /// For each field, its cell in each row.
    spans: Vec<Vec<CellSpan>>,
    /// The memory that typed rows take beyond their texts: their cast values, and the batches that they keep alive.
    typed_bytes: usize,
}

impl RawChunk {
    pub fn new(stream: &Arc<Stream>) -> Self {
        Self {
            stream: Arc::clone(stream),
            segments: Vec::new(),
            texts: Vec::new(),
            ends: Vec::new(),
            lines: Vec::new(),
            rejections: Vec::new(),
            spans: vec![Vec::new(); stream.fields.len()],
            typed_bytes: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        Chunk::is_full(self.ends.len(), self.texts.len() + self.typed_bytes)
    }

    /// Starts a segment, which says how the rows that follow are read, and where they are from.
    pub fn begin(&mut self, plan: Option<&Arc<ReadPlan>>, lineage: Lineage) {
        let next_row = self.ends.len();
        self.segments.push(Segment { rows: next_row..next_row, lineage, plan: plan.cloned(), batch: None });
    }

    /// Adds a row. `plan` must be the plan that was last passed to [`begin`](Self::begin).
    pub fn push(&mut self, plan: &ReadPlan, record: &Record<'_>, line: u64) {
        if let Some(row) = record.typed {
            self.track_batch(row);
        }
        for (spans, cell) in self.spans.iter_mut().zip(&plan.layout.cells) {
            spans.push(CellSpan::of(cell.and_then(|index| record.cells.get(index)), self.texts.len()));
        }
        self.push_raw(record.raw, line, cells::check_shape(&self.stream, plan, record).err());
    }

    /// Records a typed row's batch, and starts another segment if the batch has changed.
    fn track_batch(&mut self, row: TypedRow<'_>) {
        self.typed_bytes += row.batch.bytes_per_row;
        let Some(segment) = self.segments.last_mut() else { return };
        let batch = Some((Arc::clone(row.batch), row.index));
        match &segment.batch {
            None => segment.batch = batch,
            Some((current, _)) if Arc::ptr_eq(current, row.batch) => {}
            Some(_) => {
                let rows = segment.rows.end..segment.rows.end;
                let next = Segment { rows, lineage: segment.lineage.clone(), plan: segment.plan.clone(), batch };
                self.segments.push(next);
            }
        }
    }

    /// Adds a single reject for an input that could not be split into rows.
    pub fn reject_whole(&mut self, raw: &[u8], line: u64, lineage: Lineage, code: RejectCode, reason: String) {
        self.begin(None, lineage);
        for spans in &mut self.spans {
            spans.push(CellSpan::of(None, 0));
        }
        let rejection = Rejection { code, column: None, value: None, reason: printable(reason.as_bytes()) };
        self.push_raw(raw, line, Some(Box::new(rejection)));
    }

    /// Parses the cells, applies the stream's rules, and separates the accepted rows from the rejects.
    pub fn read(mut self, load: &Load, enrichment: &Enrichment) -> Result<Chunk, ArrowError> {
        let stream = Arc::clone(&self.stream);
        let cells::ParsedColumns { mut values, currencies } = cells::read(&mut self)?;
        let lineage = self.lineage(load)?;
        values.extend(lineage.iter().cloned());

        let is_parsed = BooleanArray::from(Vec::from_iter(self.rejections.iter().map(Option::is_none)));
        let filter = FilterBuilder::new(&is_parsed).optimize().build();
        let schema = arrow_schema(stream.fields.iter().map(|field| &field.column).chain(&columns::lineage()));
        let parsed_columns = values.iter().map(|column| filter.filter(column)).collect::<Result<Vec<_>, _>>()?;
        let parsed = RecordBatch::try_new(schema, parsed_columns)?;
        let CheckedRows { rows, verdicts, unmatched } = rules::apply(&stream, enrichment, parsed, load.origin.arrived)?;

        let is_accepted = verdicts.iter().map(|verdict| matches!(verdict, Verdict::Accepted));
        let accepted = BooleanArray::from(Vec::from_iter(is_accepted));
        let mut filtered = 0;
        // Only the rows that were parsed without a rejection have a verdict.
        for (rejection, verdict) in self.rejections.iter_mut().filter(|rejection| rejection.is_none()).zip(verdicts) {
            match verdict {
                Verdict::Accepted => {}
                Verdict::Filtered => filtered += 1,
                Verdict::Rejected(found) => *rejection = Some(found),
            }
        }
        let (rejects, errors, codes) = rejects::collect(self, &lineage)?;
        let rows = filter_record_batch(&rows, &accepted)?;
        let bounds = ColumnView::named(&rows, &stream.time)?.bounds();
        let event_times =
            bounds.and_then(|[low, high]| Some(Interval { start: low.instant()?, end: high.instant()? + Span::TICK }));
        Ok(Chunk { rows, rejects, errors, codes, filtered, unmatched, currencies, event_times })
    }

    fn push_raw(&mut self, raw: &[u8], line: u64, rejection: Option<Box<Rejection>>) {
        self.texts.extend_from_slice(raw);
        self.ends.push(self.texts.len());
        self.lines.push(line.cast_signed());
        self.rejections.push(rejection);
        if let Some(segment) = self.segments.last_mut() {
            segment.rows.end += 1;
        }
    }

    /// The columns of [`columns::lineage`]. All but the line are the same throughout a segment.
    fn lineage(&self, load: &Load) -> Result<Vec<ArrayRef>, ArrowError> {
        let columns = columns::lineage();
        let rows = self.ends.len();
        let mut per_segment = RowsBuilder::new(&columns);
        for segment in &self.segments {
            per_segment.push(load.lineage(&segment.lineage))?;
        }
        let numbers =
            (0..).zip(&self.segments).flat_map(|(number, segment)| std::iter::repeat_n(number, segment.rows.len()));
        let segment_of_row = UInt32Array::from(Vec::from_iter(numbers));
        let spread = |(values, column): (&ArrayRef, &tidemark_types::Column)| match values.as_string_opt::<i32>() {
            _ if column.name == columns::LINE => Ok(Arc::new(Int64Array::from(self.lines.clone())) as _),
            _ if values.null_count() == values.len() => Ok(new_null_array(values.data_type(), rows)),
            Some(texts) if texts.len() == 1 => Ok(Arc::new(StringArray::new_repeated(texts.value(0), rows)) as _),
            _ => take(values, &segment_of_row, None),
        };
        per_segment.finish()?.columns().iter().zip(&columns).map(spread).collect()
    }
}
