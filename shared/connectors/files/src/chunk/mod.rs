//! Turning a run of records into a batch of rows and a batch of rejects. The records are first collected as they are,
//! and then read a column at a time, which another thread can do.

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
use cells::Place;
pub(crate) use named::named_cells;
use rules::Judged;
use tidemark_plan::Stream;
use tidemark_schema::{Interval, RejectCode, RowError, Unmatched, columns};
use tidemark_types::{RowsBuilder, Span, View, arrow_schema, printable};

use crate::plan::Plan;
use crate::record::Record;
use crate::typed::{Batch, TypedRow};
use crate::{Enrichment, Load};

const MAX_ROWS: usize = 32_768;
const MAX_BYTES: usize = 8 << 20;

/// What became of some consecutive rows of a file.
pub struct Chunk {
    /// In the stream's message columns.
    pub rows: RecordBatch,
    /// In the columns of its rejects table, ordered by line.
    pub rejects: RecordBatch,
    /// The same rejects, for the receipt and for the metrics.
    pub errors: Vec<RowError>,
    pub codes: Vec<RejectCode>,
    pub filtered: u64,
    pub unmatched: BTreeMap<String, Unmatched>,
    /// By field, the currencies that stood beside its numbers.
    pub currencies: BTreeMap<String, BTreeSet<String>>,
    /// Those of `rows` lie in it.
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
struct Fault {
    code: RejectCode,
    column: Option<String>,
    value: Option<String>,
    reason: String,
}

enum Verdict {
    Accepted,
    Filtered,
    Rejected(Box<Fault>),
}

/// Consecutive rows with the same lineage and plan, and from the same batch.
struct Run {
    rows: Range<usize>,
    lineage: Lineage,
    /// `None` for something that could not be split into rows.
    plan: Option<Arc<Plan>>,
    /// For typed rows, with the index that the first has in it.
    batch: Option<(Arc<Batch>, usize)>,
}

impl Run {
    /// `row` is its index in the chunk.
    fn typed_row(&self, row: usize) -> Option<TypedRow<'_>> {
        self.batch.as_ref().map(|(batch, first)| TypedRow { batch, index: first + (row - self.rows.start) })
    }
}

/// The rows of a chunk as they came: split into cells, and not read yet.
pub(crate) struct Unread {
    stream: Arc<Stream>,
    runs: Vec<Run>,
    texts: Vec<u8>,
    /// For each row, where it ends in `texts`.
    ends: Vec<usize>,
    lines: Vec<i64>,
    /// For each row, the first.
    faults: Vec<Option<Box<Fault>>>,
    /// For each field, its cell in each row.
    places: Vec<Vec<Place>>,
    /// What the typed rows take beyond their texts: their cast values, and the batches that they keep in memory.
    typed_bytes: usize,
}

impl Unread {
    pub fn new(stream: &Arc<Stream>) -> Self {
        let (runs, texts, ends, lines, faults) = Default::default();
        let places = vec![Vec::new(); stream.fields.len()];
        Self { stream: Arc::clone(stream), runs, texts, ends, lines, faults, places, typed_bytes: 0 }
    }

    pub fn is_full(&self) -> bool {
        Chunk::is_full(self.ends.len(), self.texts.len() + self.typed_bytes)
    }

    /// Says how the rows that follow are read, and where they are from.
    pub fn begin(&mut self, plan: Option<&Arc<Plan>>, lineage: Lineage) {
        self.runs.push(Run { rows: self.ends.len()..self.ends.len(), lineage, plan: plan.cloned(), batch: None });
    }

    /// `plan` is the one that was last [begun](Self::begin).
    pub fn push(&mut self, plan: &Plan, record: &Record<'_>, line: u64) {
        if let Some(row) = record.typed {
            self.follow(row);
        }
        for (places, cell) in self.places.iter_mut().zip(&plan.layout.cells) {
            places.push(Place::of(cell.and_then(|index| record.cells.get(index)), self.texts.len()));
        }
        self.keep(record.raw, line, cells::check_shape(&self.stream, plan, record).err());
    }

    /// Begins another run where the rows go on in another batch.
    fn follow(&mut self, row: TypedRow<'_>) {
        self.typed_bytes += row.batch.bytes_per_row;
        let Some(run) = self.runs.last_mut() else { return };
        let batch = Some((Arc::clone(row.batch), row.index));
        match &run.batch {
            None => run.batch = batch,
            Some((current, _)) if Arc::ptr_eq(current, row.batch) => {}
            Some(_) => {
                let rows = run.rows.end..run.rows.end;
                let next = Run { rows, lineage: run.lineage.clone(), plan: run.plan.clone(), batch };
                self.runs.push(next);
            }
        }
    }

    /// For something that could not be split into rows.
    pub fn reject_whole(&mut self, raw: &[u8], line: u64, lineage: Lineage, code: RejectCode, reason: String) {
        self.begin(None, lineage);
        self.places.iter_mut().for_each(|places| places.push(Place::of(None, 0)));
        self.keep(
            raw,
            line,
            Some(Box::new(Fault { code, column: None, value: None, reason: printable(reason.as_bytes()) })),
        );
    }

    pub fn read(mut self, load: &Load, known: &Enrichment) -> Result<Chunk, ArrowError> {
        let stream = Arc::clone(&self.stream);
        let cells::Read { mut values, currencies } = cells::read(&mut self)?;
        let lineage = self.lineage(load)?;
        values.extend(lineage.iter().cloned());

        let sound = BooleanArray::from(Vec::from_iter(self.faults.iter().map(Option::is_none)));
        let filter = FilterBuilder::new(&sound).optimize().build();
        let schema = arrow_schema(stream.fields.iter().map(|field| &field.column).chain(&columns::lineage()));
        let parsed =
            RecordBatch::try_new(schema, values.iter().map(|all| filter.filter(all)).collect::<Result<_, _>>()?)?;
        let Judged { rows, verdicts, unmatched } = rules::apply(&stream, known, parsed, load.origin.arrived)?;

        let accepted = BooleanArray::from(Vec::from_iter(verdicts.iter().map(|it| matches!(it, Verdict::Accepted))));
        let mut filtered = 0;
        for (fault, verdict) in self.faults.iter_mut().filter(|fault| fault.is_none()).zip(verdicts) {
            match verdict {
                Verdict::Accepted => {}
                Verdict::Filtered => filtered += 1,
                Verdict::Rejected(found) => *fault = Some(found),
            }
        }
        let (rejects, errors, codes) = rejects::collect(self, &lineage)?;
        let rows = filter_record_batch(&rows, &accepted)?;
        let bounds = View::named(&rows, &stream.time)?.bounds();
        let event_times =
            bounds.and_then(|[low, high]| Some(Interval { start: low.instant()?, end: high.instant()? + Span::TICK }));
        Ok(Chunk { rows, rejects, errors, codes, filtered, unmatched, currencies, event_times })
    }

    fn keep(&mut self, raw: &[u8], line: u64, fault: Option<Box<Fault>>) {
        self.texts.extend_from_slice(raw);
        self.ends.push(self.texts.len());
        self.lines.push(line.cast_signed());
        self.faults.push(fault);
        self.runs.last_mut().into_iter().for_each(|run| run.rows.end += 1);
    }

    /// The columns of [`columns::lineage`]. All but the line are the same throughout a run.
    fn lineage(&self, load: &Load) -> Result<Vec<ArrayRef>, ArrowError> {
        let (columns, rows) = (columns::lineage(), self.ends.len());
        let mut of_runs = RowsBuilder::new(&columns);
        self.runs.iter().try_for_each(|run| of_runs.push(load.lineage(&run.lineage)))?;
        let numbers = (0..).zip(&self.runs).flat_map(|(number, run)| std::iter::repeat_n(number, run.rows.len()));
        let numbers = UInt32Array::from(Vec::from_iter(numbers));
        let spread = |(values, column): (&ArrayRef, &tidemark_types::Column)| match values.as_string_opt::<i32>() {
            _ if column.name == columns::LINE => Ok(Arc::new(Int64Array::from(self.lines.clone())) as _),
            _ if values.null_count() == values.len() => Ok(new_null_array(values.data_type(), rows)),
            Some(texts) if texts.len() == 1 => Ok(Arc::new(StringArray::new_repeated(texts.value(0), rows)) as _),
            _ => take(values, &numbers, None),
        };
        of_runs.finish()?.columns().iter().zip(&columns).map(spread).collect()
    }
}
