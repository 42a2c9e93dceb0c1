//! Decoded rows with the partition and offsets that they came from, and the messages that could not become rows.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::error::ArrowError;
use tidemark_schema::{DeleteFilter, Table, columns};
use tidemark_types::{ColumnView, Timestamp};

/// Rows of a table, with the messages they came from.
#[derive(Clone)]
pub struct Rows {
    pub batch: RecordBatch,
    pub partition: i32,
    /// The offset of each row. Under `encoding: arrow`, the rows of one message share its offset.
    pub offsets: Vec<i64>,
}

impl Rows {
    /// When the first row reached ingest. `None` if there are no rows, or they have no `_ingested_at` column.
    pub fn first_arrival(&self) -> Option<Timestamp> {
        if self.offsets.is_empty() {
            return None;
        }
        let arrivals = ColumnView::named(&self.batch, columns::INGESTED_AT).ok()?;
        arrivals.get(0).instant()
    }

    /// Keeps the rows for which `wanted`, given the row's index and offset, returns true.
    pub fn filter(self, wanted: impl Fn(usize, i64) -> bool) -> Result<Self, ArrowError> {
        let kept: Vec<_> = self.offsets.iter().enumerate().map(|(row, offset)| wanted(row, *offset)).collect();
        let offsets =
            self.offsets.into_iter().zip(&kept).filter(|(_, kept)| **kept).map(|(offset, _)| offset).collect();
        Ok(Self {
            batch: filter_record_batch(&self.batch, &BooleanArray::from(kept))?,
            partition: self.partition,
            offsets,
        })
    }

    /// Keeps the rows that survive a replacement at `offset`: later rows, and rows that are not replaceable.
    pub fn after_replacement(self, table: &Table, offset: i64) -> Result<Self, ArrowError> {
        let replaceable = table.replaceable(&self.batch)?;
        self.filter(|row, row_offset| row_offset > offset || !replaceable.value(row))
    }

    /// Keeps the rows that have not been dropped from the table.
    pub fn without_dropped(self, delete_filter: &DeleteFilter<'_>) -> Result<Self, ArrowError> {
        if delete_filter.is_empty() {
            return Ok(self);
        }
        let passes = delete_filter.passes(&self.batch, self.partition, &self.offsets)?;
        self.filter(|row, _| passes[row])
    }

    pub fn halves(&self) -> [Self; 2] {
        let end = self.offsets.len();
        let middle = end / 2;
        [0..middle, middle..end].map(|half| Self {
            batch: self.batch.slice(half.start, half.len()),
            partition: self.partition,
            offsets: self.offsets[half].to_vec(),
        })
    }
}

/// A message that cannot become a stored row.
#[derive(Debug)]
pub struct BadMessage {
    pub partition: i32,
    pub offset: i64,
    /// The `_line` of a row that shares its message with others.
    pub line: Option<i64>,
    pub value: Vec<u8>,
    pub reason: String,
}
