//! Turning a run of records into a batch of rows and a batch of rejects.

mod cells;
mod rules;

use std::ops::Range;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::error::ArrowError;
use tidemark_pipeline::{RejectCode, Stream, columns};
use tidemark_values::{RowsBuilder, Value, printable};

use crate::layout::Layout;
use crate::records::Record;
use crate::{Load, RowError};

const MAX_ROWS: usize = 32_768;
const MAX_BYTES: usize = 8 << 20;

/// What became of some consecutive rows of a file.
pub struct Chunk {
    /// In the stream's message columns.
    pub rows: RecordBatch,
    /// In the columns of its rejects table, ordered by line.
    pub rejects: RecordBatch,
    /// The same rejects, for the receipt.
    pub errors: Vec<RowError>,
    pub codes: Vec<RejectCode>,
    pub filtered: u64,
}

impl Chunk {
    pub(crate) fn is_full(rows: usize, bytes: usize) -> bool {
        rows >= MAX_ROWS || bytes >= MAX_BYTES
    }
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

/// A row of the file: its line, and where its text is kept.
struct Original {
    line: u64,
    text: Range<usize>,
}

pub(crate) struct ChunkBuilder<'a> {
    stream: &'a Stream,
    load: &'a Load,
    /// Fields and lineage of the rows whose cells were all good.
    parsed: RowsBuilder,
    parsed_from: Vec<Original>,
    rejected: Vec<(Original, Fault)>,
    texts: Vec<u8>,
}

impl<'a> ChunkBuilder<'a> {
    pub fn new(stream: &'a Stream, load: &'a Load) -> Self {
        let lineage = columns::lineage();
        let parsed = RowsBuilder::new(stream.fields.iter().map(|field| &field.column).chain(&lineage));
        Self { stream, load, parsed, parsed_from: Vec::new(), rejected: Vec::new(), texts: Vec::new() }
    }

    pub fn is_full(&self) -> bool {
        Chunk::is_full(self.parsed_from.len() + self.rejected.len(), self.texts.len())
    }

    pub fn push(&mut self, layout: &Layout, record: &Record<'_>) -> Result<(), ArrowError> {
        let original = Original { line: record.line, text: self.texts.len()..self.texts.len() + record.raw.len() };
        self.texts.extend_from_slice(record.raw);
        match cells::read(self.stream, layout, record) {
            Ok(values) => {
                self.parsed.push(values.into_iter().chain(self.load.lineage(record.line)))?;
                self.parsed_from.push(original);
            }
            Err(fault) => self.rejected.push((original, fault)),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Chunk, ArrowError> {
        let (rows, verdicts) = rules::apply(self.stream, self.parsed.finish()?, self.load.origin.arrived)?;
        let accepted: BooleanArray =
            verdicts.iter().map(|verdict| Some(matches!(verdict, Verdict::Accepted))).collect();
        let mut filtered = 0;
        for (original, verdict) in self.parsed_from.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Accepted => {}
                Verdict::Filtered => filtered += 1,
                Verdict::Rejected(fault) => self.rejected.push((original, *fault)),
            }
        }
        self.rejected.sort_by_key(|(original, _)| original.line);

        let mut rejects = RowsBuilder::new(&self.stream.rejects.columns);
        let (mut errors, codes) = (Vec::new(), self.rejected.iter().map(|(_, fault)| fault.code).collect());
        for (Original { line, text }, Fault { code, column, value, reason }) in self.rejected {
            let why = [code.as_str().into(), column.as_deref().into(), value.as_deref().into(), reason.as_str().into()];
            let (text, no_position) = (printable(&self.texts[text]).into(), [const { Value::Null }; 3]);
            rejects.push(why.into_iter().chain([text]).chain(self.load.lineage(line)).chain(no_position))?;
            errors.push(RowError { line, column, value, reason });
        }
        Ok(Chunk { rows: filter_record_batch(&rows, &accepted)?, rejects: rejects.finish()?, errors, codes, filtered })
    }
}
