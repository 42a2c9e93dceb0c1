//! Turning a run of records into a batch of rows and a batch of rejects.

mod cells;
mod rules;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::error::ArrowError;
pub(crate) use cells::named as named_cells;
use tidemark_pipeline::{RejectCode, Stream, columns};
use tidemark_values::{RowsBuilder, Value, View, printable};

use crate::plan::Plan;
use crate::record::Record;
use crate::text::Window;
use crate::{Dimension, Load, RowError};

const MAX_ROWS: usize = 32_768;
const MAX_BYTES: usize = 8 << 20;
/// A reject must fit in a Kafka message, where a control character takes six bytes and a backslash two.
const MAX_REJECT_BYTES: usize = 14 << 20;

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
}

impl Chunk {
    pub(crate) fn is_full(rows: usize, bytes: usize) -> bool {
        rows >= MAX_ROWS || bytes >= MAX_BYTES
    }
}

/// Where a row came from, within its load.
#[derive(Clone, Copy)]
pub(crate) struct Lineage<'a> {
    pub line: u64,
    pub file_name: Option<&'a str>,
    pub file_date: Option<i32>,
    pub replay_of: Option<&'a str>,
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

/// A row as it came: where its text is kept, and which of the plans it was read by.
struct Original {
    line: u64,
    text: Range<usize>,
    plan: Option<usize>,
}

struct Reject {
    original: Original,
    lineage: Vec<Value<'static>>,
    fault: Fault,
}

pub(crate) struct ChunkBuilder<'a> {
    stream: &'a Stream,
    load: &'a Load,
    /// Fields and lineage of the rows whose cells were all good.
    parsed: RowsBuilder,
    parsed_from: Vec<Original>,
    rejected: Vec<Reject>,
    texts: Vec<u8>,
    plans: Vec<Arc<Plan>>,
}

impl<'a> ChunkBuilder<'a> {
    pub fn new(stream: &'a Stream, load: &'a Load) -> Self {
        let lineage = columns::lineage();
        let parsed = RowsBuilder::new(stream.fields.iter().map(|field| &field.column).chain(&lineage));
        Self {
            stream,
            load,
            parsed,
            parsed_from: Vec::new(),
            rejected: Vec::new(),
            texts: Vec::new(),
            plans: Vec::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        Chunk::is_full(self.parsed_from.len() + self.rejected.len(), self.texts.len())
    }

    pub fn push(&mut self, plan: &Arc<Plan>, record: &Record<'_>, lineage: Lineage<'_>) -> Result<(), ArrowError> {
        if !self.plans.last().is_some_and(|last| Arc::ptr_eq(last, plan)) {
            self.plans.push(Arc::clone(plan));
        }
        let original = self.keep(record.raw, lineage.line, Some(self.plans.len() - 1));
        match cells::read(self.stream, plan, record) {
            Ok(values) => {
                self.parsed.push(values.into_iter().chain(self.load.lineage(lineage)))?;
                self.parsed_from.push(original);
            }
            // Such cells are not what the row meant, and must not be replayed.
            Err(fault @ Fault { code: RejectCode::Shape | RejectCode::Encoding, .. }) => {
                self.reject(Original { plan: None, ..original }, lineage, fault);
            }
            Err(fault) => self.reject(original, lineage, fault),
        }
        Ok(())
    }

    /// For something that could not be split into rows.
    pub fn reject_whole(&mut self, raw: &[u8], lineage: Lineage<'_>, code: RejectCode, reason: String) {
        let original = self.keep(raw, lineage.line, None);
        self.reject(original, lineage, Fault { code, column: None, value: None, reason: printable(reason.as_bytes()) });
    }

    pub fn finish(mut self, lookups: &[Dimension]) -> Result<Chunk, ArrowError> {
        let parsed = std::mem::replace(&mut self.parsed, RowsBuilder::new([])).finish()?;
        let (rows, verdicts) = rules::apply(self.stream, lookups, parsed, self.load.origin.arrived)?;
        let accepted: BooleanArray =
            verdicts.iter().map(|verdict| Some(matches!(verdict, Verdict::Accepted))).collect();
        let lineage =
            columns::lineage().iter().map(|column| View::named(&rows, &column.name)).collect::<Result<Vec<_>, _>>()?;
        let mut filtered = 0;
        for (row, (original, verdict)) in self.parsed_from.drain(..).zip(verdicts).enumerate() {
            match verdict {
                Verdict::Accepted => {}
                Verdict::Filtered => filtered += 1,
                Verdict::Rejected(fault) => {
                    let lineage = lineage.iter().map(|view| view.get(row).into_owned()).collect();
                    self.rejected.push(Reject { original, lineage, fault: *fault });
                }
            }
        }
        self.rejected.sort_by_key(|reject| reject.original.line);

        let (mut rejects, mut errors, mut codes) =
            (RowsBuilder::new(&self.stream.rejects.columns), Vec::new(), Vec::new());
        for Reject { original, lineage, fault: Fault { code, column, value, reason } } in
            std::mem::take(&mut self.rejected)
        {
            let why = [code.as_str().into(), column.as_deref().into(), value.as_deref().into(), reason.as_str().into()];
            let no_position = [const { Value::Null }; 3];
            rejects.push(why.into_iter().chain(self.evidence(&original)).chain(lineage).chain(no_position))?;
            errors.push(RowError { line: original.line, column, value, reason });
            codes.push(code);
        }
        Ok(Chunk { rows: filter_record_batch(&rows, &accepted)?, rejects: rejects.finish()?, errors, codes, filtered })
    }

    fn keep(&mut self, raw: &[u8], line: u64, plan: Option<usize>) -> Original {
        self.texts.extend_from_slice(raw);
        Original { line, text: self.texts.len() - raw.len()..self.texts.len(), plan }
    }

    fn reject(&mut self, original: Original, lineage: Lineage<'_>, fault: Fault) {
        self.rejected.push(Reject {
            original,
            lineage: self.load.lineage(lineage).map(Value::into_owned).into(),
            fault,
        });
    }

    /// A reject's `original` and `cells`. Few rows are rejected, so the row is split again rather than every row kept.
    fn evidence(&self, original: &Original) -> [Value<'static>; 2] {
        let raw = &self.texts[original.text.clone()];
        let cells = original.plan.and_then(|plan| {
            let plan = &self.plans[plan];
            let window = Window::over(raw, plan.text.limits.row_bytes);
            let mut records = plan.syntax.of_a_record().records(window, Some(&plan.names), plan.text.limits).ok()?;
            records.next(&|_, _| false).ok()?.map(|record| cells::named(self.stream, plan, &record))
        });
        let (mut room, mut text) = (MAX_REJECT_BYTES, printable(raw));
        let mut fit =
            |text: &str| text.find(|c: char| room.checked_sub(escaped_len(c)).map(|left| room = left).is_none());
        text.truncate(fit(&text).unwrap_or(text.len()));
        let cells = cells.filter(|cells| fit(cells).is_none());
        [text.into(), cells.into()]
    }
}

fn escaped_len(c: char) -> usize {
    match c {
        '"' | '\\' => 2,
        '\0'..' ' => 6,
        _ => c.len_utf8(),
    }
}
