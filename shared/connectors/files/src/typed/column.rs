//! Takes one field's values in a batch and casts them to the field's type. A value that a cast cannot convert is
//! written out and read like any text, which also gives the reason if the value is wrong.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array};
use arrow::compute::{cast, nullif, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use arrow::json::writer::NullableEncoder;
use base64::prelude::{BASE64_STANDARD, Engine};
use tidemark_plan::Field;
use tidemark_types::{ColumnView, Type};

use super::find::{PathValues, Slot};
use super::spelling::encoder;
use crate::connect::LogicalType;
use crate::json;
use crate::record::{Cell, Kind};

pub(super) struct Column {
    /// The places in the batch that match the field, the best first. A row takes the first in which it is not absent.
    sources: Vec<(PathValues, Option<LogicalType>)>,
    /// In the field's type, and null wherever the value has to be read as text.
    pub cast: Option<ArrayRef>,
}

/// Writes a column's values as cells.
pub(super) struct CellWriter<'a> {
    column: &'a Column,
    encoders: Vec<NullableEncoder<'a>>,
}

impl Column {
    pub fn new(field: &Field, sources: Vec<PathValues>) -> Result<Self, ArrowError> {
        let cast = match sources.as_slice() {
            [only] if is_castable(only.array.data_type(), field) => Some(cast_and_check(only, field)?),
            _ => None,
        };
        let with_logical_type = |source: PathValues| {
            let logical =
                LogicalType::of_avro(&source.field).filter(|logical| logical.applies_to(field.column.ty.is_numeric()));
            (source, logical)
        };
        Ok(Self { sources: sources.into_iter().map(with_logical_type).collect(), cast })
    }

    pub fn is_cast(&self, row: usize) -> bool {
        self.cast.as_ref().is_some_and(|cast| cast.is_valid(row))
    }

    pub fn cell_writer(&self) -> Result<CellWriter<'_>, ArrowError> {
        let encoders = self.sources.iter().map(|(source, _)| encoder(&source.field, &source.array));
        Ok(CellWriter { column: self, encoders: encoders.collect::<Result<_, _>>()? })
    }
}

impl CellWriter<'_> {
    /// Appends a row's value to `raw`, and returns its cell there.
    pub fn write_cell(&mut self, row: usize, raw: &mut Vec<u8>) -> Cell {
        let start = raw.len();
        let mut sources = self.column.sources.iter().zip(&mut self.encoders);
        let first_present = sources.find(|((source, _), _)| source.slots[row] != Slot::Absent);
        let Some(((source, logical), encoder)) = first_present else {
            return plain(start..start);
        };
        let Slot::At(index) = source.slots[row] else { return plain(start..start) };
        if let Some(texts) = source.array.as_string_opt::<i32>() {
            raw.extend(texts.value(index).as_bytes());
            return plain(start..raw.len());
        }
        if let (Some(decimal @ LogicalType::Decimal { .. }), Some(bytes)) =
            (logical, source.array.as_binary_opt::<i32>())
        {
            raw.extend(BASE64_STANDARD.encode(bytes.value(index)).as_bytes());
            return Cell { range: start..raw.len(), kind: Kind::Logical(*decimal) };
        }
        encoder.encode(index, raw);
        let cell = json::cell(raw, start..raw.len());
        match *logical {
            Some(LogicalType::Decimal { .. }) => cell,
            Some(logical) if cell.kind == Kind::Number => Cell { kind: Kind::Logical(logical), ..cell },
            _ => cell,
        }
    }
}

fn plain(range: Range<usize>) -> Cell {
    Cell { range, kind: Kind::Plain }
}

/// Whether a cast gives what reading the value as text would, or else null. A 32-bit float is not castable: its 0.1
/// would become 0.10000000149.
fn is_castable(from: &DataType, field: &Field) -> bool {
    let is_exact = match (from, field.column.ty) {
        (integer, ty) if integer.is_integer() => ty.is_numeric(),
        (DataType::Float64, Type::Float) | (DataType::Boolean, Type::Bool) | (DataType::Date32, Type::Date) => true,
        (&DataType::Decimal128(_, from), Type::Decimal { scale, .. }) => (0..=scale.cast_signed()).contains(&from),
        (DataType::Timestamp(_, zone), Type::Timestamp) => zone.is_some() || field.parser.zone.name() == "UTC",
        _ => false,
    };
    is_exact && !field.has_text_rules()
}

/// The values in the field's type, with null for each one that fails the field's checks.
fn cast_and_check(source: &PathValues, field: &Field) -> Result<ArrayRef, ArrowError> {
    let index = |slot: &Slot| if let Slot::At(index) = slot { Some(*index as u64) } else { None };
    let indices: UInt64Array = source.slots.iter().map(index).collect();
    let values = take(&source.array, &indices, None)?;
    let values = match values.data_type() {
        DataType::Timestamp(unit, _) => {
            let mut counts = cast(&values, &DataType::Int64)?;
            let mut unit = *unit;
            if unit == TimeUnit::Nanosecond {
                // Arrow would round the times before 1970 up.
                counts =
                    Arc::new(counts.as_primitive::<Int64Type>().unary::<_, Int64Type>(|nanos| nanos.div_euclid(1000)));
                unit = TimeUnit::Microsecond;
            }
            cast(&counts, &DataType::Timestamp(unit, Some("UTC".into())))?
        }
        // Adding zero turns -0.0 into 0.0, so that equal numbers make equal keys.
        DataType::Float64 => {
            Arc::new(values.as_primitive::<Float64Type>().unary::<_, Float64Type>(|float| float + 0.0))
        }
        _ => values,
    };
    let values = cast(&values, &field.column.ty.arrow())?;
    let view = ColumnView::new(&values)?;
    // This is known only for the column as a whole, so one such decimal has all of them read as text.
    let has_too_many_digits = matches!(view, ColumnView::Decimal(_)) && ColumnView::why_unstorable(&values)?.is_some();
    let is_wrong = |row: usize| {
        let value = view.get(row);
        has_too_many_digits || value.why_unstorable().is_some() || field.check(&value).is_err()
    };
    nullif(&values, &BooleanArray::from(Vec::from_iter((0..values.len()).map(is_wrong))))
}
