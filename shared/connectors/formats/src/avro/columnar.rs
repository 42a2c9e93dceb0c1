//! Reading the Avro of our own topics. Their rows are flat, so all the messages can be read a column at a time, in
//! loops that each know their type.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, BooleanArray, ListArray, NullBufferBuilder, PrimitiveArray, RecordBatch,
    RecordBatchOptions, StringArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType};
use arrow::error::ArrowError;
use tidemark_types::{Column, Type, arrow_schema};

use super::{AvroSchema, not_one_row};

/// Decodes the messages of a topic that may have had several writer schemas. It has the id and the columns of each.
#[derive(Clone)]
pub struct VersionedAvroDecoder(Vec<(u32, Vec<Column>)>);

/// The unread bytes of a message. Each method reads one value, and gives `None` if the bytes do not begin with one.
struct Cursor<'a>(&'a [u8]);

/// The offsets and bytes of a string array that is being built.
struct StringBuffers {
    /// Where each string ends in `bytes`, after a first 0.
    ends: Vec<i32>,
    bytes: Vec<u8>,
}

impl VersionedAvroDecoder {
    pub fn new(schemas: &[AvroSchema]) -> Self {
        Self(schemas.iter().filter_map(|schema| Some((schema.id, schema.columns()?))).collect())
    }

    /// Returns a batch for each run of messages with the same schema. Fails as a whole if any message is bad.
    pub fn decode(&self, mut messages: &[&[u8]]) -> Result<Vec<RecordBatch>, ArrowError> {
        let mut batches = Vec::new();
        while let Some(first) = messages.first() {
            let unknown = "it does not start with the id of one of its topic's schemas";
            let version = self.0.iter().find(|(id, _)| unframe(first, *id).is_some());
            let (id, columns) = version.ok_or_else(|| ArrowError::AvroError(unknown.to_owned()))?;
            let mut rows = Vec::with_capacity(messages.len());
            rows.extend(messages.iter().map_while(|message| unframe(message, *id)));
            messages = &messages[rows.len()..];
            let arrays: Option<_> = columns.iter().map(|column| read_column(&mut rows, column)).collect();
            let arrays = arrays.ok_or_else(not_one_row)?;
            let has_trailing_bytes = rows.iter().any(|row| !row.0.is_empty());
            if has_trailing_bytes {
                return Err(not_one_row());
            }
            let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
            batches.push(RecordBatch::try_new_with_options(arrow_schema(columns), arrays, &options)?);
        }
        Ok(batches)
    }
}

/// Strips Confluent's framing: a zero byte and the schema id. `None` unless the message has the schema `id`.
fn unframe(message: &[u8], id: u32) -> Option<Cursor<'_>> {
    let [0, a, b, c, d, row @ ..] = message else { return None };
    (u32::from_be_bytes([*a, *b, *c, *d]) == id).then_some(Cursor(row))
}

fn read_column(rows: &mut [Cursor<'_>], column: &Column) -> Option<ArrayRef> {
    let nulls = read_nulls(rows, column.required)?;
    let nulls = nulls.as_ref();
    let data_type = column.ty.arrow();
    match column.ty {
        Type::Int => read_numbers::<Int64Type>(rows, nulls, data_type, Cursor::long),
        Type::Timestamp => read_numbers::<TimestampMicrosecondType>(rows, nulls, data_type, Cursor::long),
        Type::Date => read_numbers::<Date32Type>(rows, nulls, data_type, |row| row.long()?.try_into().ok()),
        Type::Float => read_numbers::<Float64Type>(rows, nulls, data_type, Cursor::double),
        Type::Decimal { .. } => read_numbers::<Decimal128Type>(rows, nulls, data_type, Cursor::decimal),
        Type::Bool => {
            let truths = cells(rows, nulls).map(|cell| cell.map_or(Some(false), Cursor::boolean));
            Some(Arc::new(BooleanArray::new(truths.collect::<Option<_>>()?, nulls.cloned())))
        }
        Type::Text => {
            if nulls.is_some_and(|nulls| nulls.null_count() == rows.len()) {
                return Some(Arc::new(StringArray::new_null(rows.len())));
            }
            let mut texts = StringBuffers::with_capacity(rows.len());
            cells(rows, nulls).try_for_each(|cell| texts.push(cell))?;
            texts.finish(nulls.cloned())
        }
        Type::List => read_lists(rows, nulls, data_type),
    }
}

/// Reads the union branch that precedes each optional value. `None` if a branch is malformed, and `Some(None)` if no
/// value is null.
fn read_nulls(rows: &mut [Cursor<'_>], required: bool) -> Option<Option<NullBuffer>> {
    if required {
        return Some(None);
    }
    let mut is_well_formed = true;
    let present = BooleanBuffer::collect_bool(rows.len(), |row| {
        let is_present = rows[row].read_presence();
        is_well_formed &= is_present.is_some();
        is_present == Some(true)
    });
    if !is_well_formed {
        return None;
    }
    let nulls = NullBuffer::new(present);
    Some((nulls.null_count() > 0).then_some(nulls))
}

/// For each row, the cursor at its value, or `None` if the value is null.
fn cells<'r, 'a>(
    rows: &'r mut [Cursor<'a>],
    nulls: Option<&NullBuffer>,
) -> impl Iterator<Item = Option<&'r mut Cursor<'a>>> {
    rows.iter_mut().enumerate().map(move |(index, row)| nulls.is_none_or(|nulls| nulls.is_valid(index)).then_some(row))
}

fn read_numbers<'a, T: ArrowPrimitiveType>(
    rows: &mut [Cursor<'a>],
    nulls: Option<&NullBuffer>,
    data_type: DataType,
    read: impl Fn(&mut Cursor<'a>) -> Option<T::Native>,
) -> Option<ArrayRef> {
    let mut values = Vec::with_capacity(rows.len());
    for cell in cells(rows, nulls) {
        values.push(cell.map_or(Some(T::Native::default()), &read)?);
    }
    Some(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.cloned()).with_data_type(data_type)))
}

/// Reads a column of lists. A list is in blocks, each after its count of items, and ends with an empty block. A
/// negative count is followed by the block's size in bytes.
fn read_lists(rows: &mut [Cursor<'_>], nulls: Option<&NullBuffer>, data_type: DataType) -> Option<ArrayRef> {
    let DataType::List(item) = data_type else { return None };
    let mut items = StringBuffers::with_capacity(0);
    let mut item_nulls = NullBufferBuilder::new(0);
    let mut ends = vec![0];
    for mut cell in cells(rows, nulls) {
        while let Some(row) = cell.as_deref_mut()
            && let count = row.long()?
            && count != 0
        {
            if count < 0 {
                row.long()?;
            }
            for _ in 0..count.unsigned_abs() {
                let is_present = row.read_presence()?;
                item_nulls.append(is_present);
                items.push(is_present.then_some(&mut *row))?;
            }
        }
        ends.push(item_nulls.len().try_into().ok()?);
    }
    let ends = OffsetBuffer::new(ends.into());
    let items = items.finish(item_nulls.finish())?;
    Some(Arc::new(ListArray::try_new(item, ends, items, nulls.cloned()).ok()?))
}

impl StringBuffers {
    fn with_capacity(count: usize) -> Self {
        let mut ends = Vec::with_capacity(count + 1);
        ends.push(0);
        Self { ends, bytes: Vec::with_capacity(8 * count) }
    }

    #[inline(always)]
    fn push(&mut self, cell: Option<&mut Cursor<'_>>) -> Option<()> {
        if let Some(row) = cell {
            self.bytes.extend_from_slice(row.bytes()?);
        }
        self.ends.push(self.bytes.len().try_into().ok()?);
        Some(())
    }

    /// `None` unless every string is UTF-8.
    fn finish(self, nulls: Option<NullBuffer>) -> Option<ArrayRef> {
        let offsets = OffsetBuffer::new(self.ends.into());
        let strings = StringArray::try_new(offsets, self.bytes.into(), nulls).ok()?;
        Some(Arc::new(strings))
    }
}

impl<'a> Cursor<'a> {
    /// Reads a zigzag varint: seven bits to a byte, least significant first, with the sign in the lowest bit. A byte's
    /// top bit says that another byte follows.
    #[inline]
    fn long(&mut self) -> Option<i64> {
        // Eight bytes are looked at together. A value that is longer, or near the message's end, takes the slow path.
        let word = self.0.first_chunk().map_or(u64::MAX, |word| u64::from_le_bytes(*word));
        let last_bytes = !word & 0x8080_8080_8080_8080;
        if last_bytes == 0 {
            return self.long_byte_by_byte();
        }
        // Without a branch, since the lengths of a column's values follow no pattern.
        self.0 = &self.0[last_bytes.trailing_zeros() as usize / 8 + 1..];
        // Keeps the bytes up to the value's last, and then closes the gaps between their groups of seven bits.
        let bytes = word & (last_bytes ^ (last_bytes - 1));
        let pairs = (bytes & 0x007f_007f_007f_007f) | (bytes & 0x7f00_7f00_7f00_7f00) >> 1;
        let fours = (pairs & 0x0000_3fff_0000_3fff) | (pairs & 0x3fff_0000_3fff_0000) >> 2;
        let zigzag = ((fours & 0x0fff_ffff) | (fours >> 32) << 28).cast_signed();
        Some((zigzag >> 1) ^ -(zigzag & 1))
    }

    /// The slow path of [`long`](Self::long). It uses postcard, which writes an integer as Avro does.
    fn long_byte_by_byte(&mut self) -> Option<i64> {
        let long;
        (long, self.0) = postcard::take_from_bytes(self.0).ok()?;
        Some(long)
    }

    /// Reads the branch of a union with null, and returns whether a value follows. Branch 1 is 2 as a zigzag varint.
    #[inline]
    fn read_presence(&mut self) -> Option<bool> {
        self.0.split_off_first().filter(|branch| matches!(branch, 0 | 2)).map(|branch| *branch == 2)
    }

    fn boolean(&mut self) -> Option<bool> {
        self.0.split_off_first().filter(|byte| **byte <= 1).map(|byte| *byte == 1)
    }

    fn double(&mut self) -> Option<f64> {
        Some(f64::from_le_bytes(self.0.split_off(..8)?.try_into().ok()?))
    }

    #[inline(always)]
    fn bytes(&mut self) -> Option<&'a [u8]> {
        // A length under 64 takes one byte.
        let len = match self.0 {
            [short @ ..0x80, rest @ ..] if short & 1 == 0 => {
                self.0 = rest;
                usize::from(short >> 1)
            }
            _ => self.long()?.try_into().ok()?,
        };
        self.0.split_off(..len)
    }

    /// Reads an unscaled decimal: two's complement, in as many bytes as the writer likes.
    fn decimal(&mut self) -> Option<i128> {
        let bytes = self.bytes()?;
        let sign = -i128::from(bytes.first().is_some_and(|first| *first >= 0x80));
        bytes.iter().try_fold(sign, |value, byte| Some(value.checked_mul(256)? | i128::from(*byte)))
    }
}
