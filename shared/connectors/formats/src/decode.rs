//! Takes the fetched messages of one partition, and gives rows, deleted keys, and the messages that are bad.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use tidemark_connector::{BadMessage, Rows};
use tidemark_schema::{Encoding, Table, TableKind};
use tidemark_types::{ColumnView, arrow_schema, upgrade};

use crate::encode::REPLACE;
use crate::{AvroSchema, VersionedAvroDecoder, ipc, json};

const MAX_RETAINED_BYTES: usize = 4 << 20;

/// Consecutive messages of one partition.
#[derive(Clone, Default)]
pub struct FetchedMessages {
    /// The values of the messages that have one. Their keys are not needed.
    values: MessageBuffer,
    /// The keys of the messages that have no value.
    tombstones: MessageBuffer,
    /// The offset of the last replacement: the marker by which a load under `load: replace` voids earlier rows.
    replaced_at: Option<i64>,
}

/// The bytes of many messages in one allocation, with the range and the offset of each message.
#[derive(Clone, Default)]
struct MessageBuffer {
    bytes: Vec<u8>,
    ranges: Vec<Range<usize>>,
    offsets: Vec<i64>,
}

impl FetchedMessages {
    #[inline]
    pub fn push(&mut self, offset: i64, key: Option<&[u8]>, value: Option<&[u8]>) {
        if key == Some(REPLACE) && value.is_none() {
            self.replaced_at = Some(offset);
            return;
        }
        let buffer = if value.is_some() { &mut self.values } else { &mut self.tombstones };
        let start = buffer.bytes.len();
        buffer.bytes.extend_from_slice(value.or(key).unwrap_or_default());
        buffer.ranges.push(start..buffer.bytes.len());
        buffer.offsets.push(offset);
    }

    /// Removes the messages, but keeps a bounded allocation for the next fetch.
    pub fn clear(&mut self) {
        self.replaced_at = None;
        for MessageBuffer { bytes, ranges, offsets } in [&mut self.values, &mut self.tombstones] {
            bytes.clear();
            bytes.shrink_to(MAX_RETAINED_BYTES);
            ranges.clear();
            offsets.clear();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.values.offsets.is_empty() && self.tombstones.offsets.is_empty() && self.replaced_at.is_none()
    }
}

impl MessageBuffer {
    fn messages(&self, indices: Range<usize>) -> Vec<&[u8]> {
        self.ranges[indices].iter().map(|range| &self.bytes[range.clone()]).collect()
    }

    /// Returns rows of one column, which has the bytes of each message.
    fn undecoded(&self, partition: i32) -> Result<Rows, ArrowError> {
        let messages: ArrayRef = Arc::new(BinaryArray::from(self.messages(0..self.offsets.len())));
        Ok(Rows {
            batch: RecordBatch::try_from_iter([("message", messages)])?,
            partition,
            offsets: self.offsets.clone(),
        })
    }

    /// Decodes Arrow messages, which have many rows. Each row gets its message's offset.
    fn decode_arrow(&self, partition: i32, schema: &SchemaRef, bad: &mut Vec<BadMessage>) -> Result<Rows, ArrowError> {
        let mut batches = Vec::new();
        let mut offsets = Vec::new();
        for (message, &offset) in self.messages(0..self.offsets.len()).into_iter().zip(&self.offsets) {
            match decode_arrow_message(message, schema) {
                Ok(rows) => {
                    offsets.resize(offsets.len() + rows.num_rows(), offset);
                    batches.push(rows);
                }
                Err(error) => bad.push(undecodable(partition, offset, message, &error)),
            }
        }
        Ok(Rows { batch: concat_batches(schema, &batches)?, partition, offsets })
    }

    /// Decodes messages of one row each. `try_decode` fails as a whole, so a failed range is halved until the bad
    /// messages stand alone. They go to `bad`, and every other row keeps its order.
    fn decode(
        &self,
        partition: i32,
        schema: &SchemaRef,
        bad: &mut Vec<BadMessage>,
        mut try_decode: impl FnMut(&[&[u8]]) -> Result<Vec<RecordBatch>, ArrowError>,
    ) -> Result<Rows, ArrowError> {
        let mut batches = Vec::new();
        let mut offsets = Vec::new();
        // A stack of ranges. A first half is pushed last, so that rows are decoded in their order.
        let mut pending = Vec::new();
        if !self.offsets.is_empty() {
            pending.push(0..self.offsets.len());
        }
        while let Some(indices) = pending.pop() {
            let messages = self.messages(indices.clone());
            let result: Result<Vec<RecordBatch>, ArrowError> =
                try_decode(&messages).and_then(|decoded| decoded.iter().map(|rows| storable(rows, schema)).collect());
            match result {
                Ok(decoded) => {
                    batches.extend(decoded);
                    offsets.extend_from_slice(&self.offsets[indices]);
                }
                Err(error) if indices.len() == 1 => {
                    bad.push(undecodable(partition, self.offsets[indices.start], messages[0], &error));
                }
                Err(_) => {
                    let middle = indices.start.midpoint(indices.end);
                    pending.extend([middle..indices.end, indices.start..middle]);
                }
            }
        }
        Ok(Rows { batch: concat_batches(schema, &batches)?, partition, offsets })
    }
}

fn decode_arrow_message(message: &[u8], schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let rows = ipc::decode(message)?;
    ipc::check_fits(&rows, schema)?;
    storable(&rows, schema)
}

/// Casts rows to `schema` and checks their values as ingest would, since somebody else may have written the message.
fn storable(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let rows = upgrade(rows, schema)?;
    for (column, field) in rows.columns().iter().zip(schema.fields()) {
        if let Some(why) = ColumnView::why_unstorable(column)? {
            return Err(ArrowError::InvalidArgumentError(format!("`{}` {why}", field.name())));
        }
    }
    Ok(rows)
}

fn undecodable(partition: i32, offset: i64, value: &[u8], error: &ArrowError) -> BadMessage {
    BadMessage { partition, offset, line: None, value: value.to_vec(), reason: error.to_string() }
}

/// The decoded content of consecutive messages of one partition.
pub struct Decoded {
    pub rows: Rows,
    /// The keys that tombstones delete, in the table's key columns. Only windows and alerts have any.
    pub deleted: Rows,
    /// The offset of the last replacement. It voids earlier rows of the partition, and `rows` is already without them.
    pub replaced_at: Option<i64>,
    /// The messages that could not be decoded, in the order of their offsets.
    pub bad: Vec<BadMessage>,
}

/// Turns the messages of a table's topic back into rows.
#[derive(Clone)]
pub struct Decoder {
    table: Arc<Table>,
    schema: SchemaRef,
    avro: Option<VersionedAvroDecoder>,
}

impl Decoder {
    /// `schemas` are all the Avro schemas that the topic has been written with.
    pub fn new(table: &Arc<Table>, schemas: &[AvroSchema]) -> Self {
        let avro = (table.encoding == Encoding::Avro).then(|| VersionedAvroDecoder::new(schemas));
        Self { table: Arc::clone(table), schema: arrow_schema(table.message_columns()), avro }
    }

    pub fn decode(&self, partition: i32, fetched: &FetchedMessages) -> Result<Decoded, ArrowError> {
        let Self { table, schema, avro } = self;
        let mut bad = Vec::new();
        let mut rows = match avro {
            // These messages are partial results, which only the window's operator can read.
            _ if table.kind == TableKind::Shuffle => fetched.values.undecoded(partition)?,
            Some(avro) => fetched.values.decode(partition, schema, &mut bad, |values| avro.decode(values))?,
            None if table.encoding == Encoding::Arrow => fetched.values.decode_arrow(partition, schema, &mut bad)?,
            None => {
                fetched.values.decode(partition, schema, &mut bad, |values| Ok(vec![json::decode(schema, values)?]))?
            }
        };
        if table.kind == TableKind::Stream {
            let partitions = Int64Array::from_value(partition.into(), rows.offsets.len());
            rows.batch = table.with_positions(&rows.batch, partitions, rows.offsets.clone().into())?;
        }
        let replaced_at = if table.replacing.is_empty() { None } else { fetched.replaced_at };
        if let Some(offset) = replaced_at {
            rows = rows.after_replacement(table, offset)?;
        }
        let key_schema = table.key_schema();
        let deleted = fetched.tombstones.decode(partition, &key_schema, &mut bad, |keys| match table.kind {
            TableKind::Window | TableKind::Alerts => Ok(vec![json::decode(&key_schema, keys)?]),
            _ => Err(ArrowError::ParseError("the message has no value".to_owned())),
        })?;
        bad.sort_by_key(|message| message.offset);
        Ok(Decoded { rows, deleted, replaced_at, bad })
    }
}
