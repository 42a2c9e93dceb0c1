//! Takes the Arrow batches of a Parquet or Avro file and gives a record for each row.
//!
//! Where it can be, a column is cast to its field's type as a whole, and its cells are only marked as [`Kind::Cast`].
//! Any other value is *spelled*: written out as text, to be parsed like a cell of any other file.

mod column;
mod find;
mod spelling;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Fields};
use arrow::error::ArrowError;
use column::Column;
pub(crate) use spelling::json_object;
use tidemark_plan::Field;
use tidemark_types::Type;

use crate::container::Batches;
use crate::names::Names;
use crate::path_index::PathIndex;
use crate::record::{Cell, Kind, Record};
use crate::{Limits, ReadError, Refusal};

/// Rows are written as text only this many at a time, to bound memory: with dictionary encoding, a small batch can
/// repeat a huge value in every row.
const TEXT_ROWS_AT_ONCE: usize = 128;

/// A batch, with the stream's fields found in it.
pub(crate) struct Batch {
    rows: RecordBatch,
    columns: Vec<Column>,
    /// The average size of a row in memory.
    pub bytes_per_row: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct TypedRow<'a> {
    pub batch: &'a Arc<Batch>,
    pub index: usize,
}

/// The cells of one row that have to be read as text.
#[derive(Default)]
pub(crate) struct TextCells {
    pub raw: Vec<u8>,
    pub cells: Vec<Cell>,
}

pub(crate) struct Records {
    batches: Batches,
    fields: Vec<Field>,
    pub index: PathIndex,
    limits: Limits,
    batch: Option<Arc<Batch>>,
    /// The next row's index in the batch.
    next: usize,
    /// The text cells of the rows from the last multiple of [`TEXT_ROWS_AT_ONCE`] on.
    spelled: Vec<TextCells>,
    count: u64,
}

impl Batch {
    /// The values of a field's [`Kind::Cast`] cells.
    pub fn cast(&self, field: usize) -> Option<&ArrayRef> {
        self.columns[field].cast.as_ref()
    }
}

impl TypedRow<'_> {
    /// The whole row, with the columns that no field takes.
    pub fn json(self) -> Result<Vec<u8>, ArrowError> {
        json_object(&self.batch.rows, self.index)
    }

    /// The row with every cell as text.
    pub fn spelled(self) -> Result<TextCells, ArrowError> {
        let mut row = TextCells::default();
        for column in &self.batch.columns {
            row.cells.push(column.cell_writer()?.write_cell(self.index, &mut row.raw));
        }
        Ok(row)
    }
}

impl Records {
    pub fn new(batches: Batches, fields: &[Field], names: &Arc<Names>, limits: Limits) -> Self {
        let index = PathIndex::new(Arc::clone(names));
        Self { batches, fields: fields.to_vec(), index, limits, batch: None, next: 0, spelled: Vec::new(), count: 0 }
    }

    pub fn next(&mut self) -> Result<Option<Record<'_>>, ReadError> {
        while self.batch.as_ref().is_none_or(|batch| self.next == batch.rows.num_rows()) {
            let Some(rows) = self.batches.next().transpose()? else { return Ok(None) };
            self.batch = Some(Arc::new(self.find_fields(rows).map_err(refuse_arrow_error)?));
            self.next = 0;
        }
        if self.next.is_multiple_of(TEXT_ROWS_AT_ONCE) {
            self.write_text_rows().map_err(refuse_arrow_error)?;
        }
        let TextCells { raw, cells } = &self.spelled[self.next % TEXT_ROWS_AT_ONCE];
        let typed = self.batch.as_ref().map(|batch| TypedRow { batch, index: self.next });
        self.next += 1;
        self.count += 1;
        Ok(Some(Record { line: self.count, raw, cells, flaw: None, typed }))
    }

    fn find_fields(&mut self, rows: RecordBatch) -> Result<Batch, ReadError> {
        let sources = find::sources(&rows, &mut self.index)?;
        let columns = self.fields.iter().zip(sources).map(|(field, sources)| Column::new(field, sources));
        let bytes_per_row =
            rows.get_array_memory_size() / rows.num_rows().max(1) + size_of::<i128>() * self.fields.len();
        Ok(Batch { columns: columns.collect::<Result<_, _>>()?, rows, bytes_per_row })
    }

    fn write_text_rows(&mut self) -> Result<(), ReadError> {
        let Some(batch) = &self.batch else { return Ok(()) };
        self.spelled.resize_with(TEXT_ROWS_AT_ONCE.min(batch.rows.num_rows() - self.next), TextCells::default);
        for row in &mut self.spelled {
            row.raw.clear();
            row.cells.clear();
        }
        for column in &batch.columns {
            let mut writer = column.cell_writer()?;
            for (ahead, TextCells { raw, cells }) in self.spelled.iter_mut().enumerate() {
                let row = self.next + ahead;
                cells.push(if column.is_cast(row) {
                    Cell { range: 0..0, kind: Kind::Cast }
                } else {
                    writer.write_cell(row, raw)
                });
                if raw.len() > self.limits.row_bytes {
                    let line = self.count + 1 + ahead as u64;
                    return Err(Refusal::RowTooLong { line, limit: self.limits.row_bytes }.into());
                }
            }
        }
        Ok(())
    }
}

/// Turns an Arrow error into a refusal. Trying again would not help with a column that Arrow cannot handle.
pub(crate) fn refuse_arrow_error(error: impl Into<ReadError>) -> ReadError {
    match error.into() {
        ReadError::Arrow(cause) => Refusal::UnreadableColumn { cause: cause.to_string() }.into(),
        other => other,
    }
}

/// By path, the columns that a schema has as text or as a decimal.
pub(crate) fn declared_types(fields: &Fields, prefix: &str) -> Vec<(String, Type)> {
    let types_of = |field: &FieldRef| {
        let path = format!("{prefix}{}", field.name());
        let values = if let DataType::Dictionary(_, values) = field.data_type() { values } else { field.data_type() };
        match values {
            DataType::Struct(within) => declared_types(within, &format!("{path}.")),
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => vec![(path, Type::Text)],
            &(DataType::Decimal32(precision, scale @ 0..)
            | DataType::Decimal64(precision, scale @ 0..)
            | DataType::Decimal128(precision, scale @ 0..)) => {
                vec![(path, Type::Decimal { precision, scale: scale.cast_unsigned() })]
            }
            _ => Vec::new(),
        }
    };
    fields.iter().flat_map(types_of).collect()
}
