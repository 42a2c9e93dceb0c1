use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use tidemark_connector::{BadMessage, Rows};
use tidemark_schema::{Encoding, Table, TableKind};
use tidemark_types::{View, arrow_schema, upgrade};

use crate::encode::REPLACE;
use crate::{AvroSchema, AvroVersions, ipc, json};

const KEPT_BYTES: usize = 4 << 20;

/// Consecutive messages of one partition.
#[derive(Clone, Default)]
pub struct Fetched {
    values: Packed,
    /// The keys of the messages that have no value.
    tombstones: Packed,
    replaced_at: Option<i64>,
}

#[derive(Clone, Default)]
struct Packed {
    bytes: Vec<u8>,
    ranges: Vec<Range<usize>>,
    offsets: Vec<i64>,
}

impl Fetched {
    #[inline]
    pub fn push(&mut self, offset: i64, key: Option<&[u8]>, value: Option<&[u8]>) {
        if key == Some(REPLACE) && value.is_none() {
            self.replaced_at = Some(offset);
            return;
        }
        let packed = if value.is_some() { &mut self.values } else { &mut self.tombstones };
        let start = packed.bytes.len();
        packed.bytes.extend_from_slice(value.or(key).unwrap_or_default());
        packed.ranges.push(start..packed.bytes.len());
        packed.offsets.push(offset);
    }

    /// Keeps the room for the next ones, within reason.
    pub fn clear(&mut self) {
        self.replaced_at = None;
        for Packed { bytes, ranges, offsets } in [&mut self.values, &mut self.tombstones] {
            bytes.clear();
            bytes.shrink_to(KEPT_BYTES);
            ranges.clear();
            offsets.clear();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.values.offsets.is_empty() && self.tombstones.offsets.is_empty() && self.replaced_at.is_none()
    }
}

impl Packed {
    fn messages(&self, which: Range<usize>) -> Vec<&[u8]> {
        self.ranges[which].iter().map(|range| &self.bytes[range.clone()]).collect()
    }

    /// One column, with the bytes of each message.
    fn undecoded(&self, partition: i32) -> Result<Rows, ArrowError> {
        let messages: ArrayRef = Arc::new(BinaryArray::from(self.messages(0..self.offsets.len())));
        Ok(Rows {
            batch: RecordBatch::try_from_iter([("message", messages)])?,
            partition,
            offsets: self.offsets.clone(),
        })
    }

    /// For messages of many rows, each of which gets its message's offset.
    fn unpack(&self, partition: i32, schema: &SchemaRef, bad: &mut Vec<BadMessage>) -> Result<Rows, ArrowError> {
        let (mut batches, mut offsets) = (Vec::new(), Vec::new());
        for (message, &offset) in self.messages(0..self.offsets.len()).into_iter().zip(&self.offsets) {
            match ipc::decode(message)
                .and_then(|rows| ipc::check_fits(&rows, schema).and_then(|()| storable(&rows, schema)))
            {
                Ok(rows) => {
                    offsets.resize(offsets.len() + rows.num_rows(), offset);
                    batches.push(rows);
                }
                Err(error) => bad.push(undecodable(partition, offset, message, &error)),
            }
        }
        Ok(Rows { batch: concat_batches(schema, &batches)?, partition, offsets })
    }

    /// A bad message is found by halving, and costs no other message its place.
    fn decode(
        &self,
        partition: i32,
        schema: &SchemaRef,
        bad: &mut Vec<BadMessage>,
        mut attempt: impl FnMut(&[&[u8]]) -> Result<Vec<RecordBatch>, ArrowError>,
    ) -> Result<Rows, ArrowError> {
        let (mut batches, mut offsets) = (Vec::new(), Vec::new());
        let mut pending = Vec::from_iter((!self.offsets.is_empty()).then_some(0..self.offsets.len()));
        while let Some(which) = pending.pop() {
            let messages = self.messages(which.clone());
            match attempt(&messages)
                .and_then(|all| all.iter().map(|rows| storable(rows, schema)).collect::<Result<Vec<_>, _>>())
            {
                Ok(decoded) => {
                    batches.extend(decoded);
                    offsets.extend_from_slice(&self.offsets[which]);
                }
                Err(error) if which.len() == 1 => {
                    bad.push(undecodable(partition, self.offsets[which.start], messages[0], &error));
                }
                Err(_) => {
                    let middle = which.start.midpoint(which.end);
                    pending.extend([middle..which.end, which.start..middle]);
                }
            }
        }
        Ok(Rows { batch: concat_batches(schema, &batches)?, partition, offsets })
    }
}

/// Somebody else may have written the message, so it is held to what ingest would have checked.
fn storable(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let rows = upgrade(rows, schema)?;
    for (column, field) in rows.columns().iter().zip(schema.fields()) {
        if let Some(why) = View::unstorable(column)? {
            return Err(ArrowError::InvalidArgumentError(format!("`{}` {why}", field.name())));
        }
    }
    Ok(rows)
}

fn undecodable(partition: i32, offset: i64, value: &[u8], error: &ArrowError) -> BadMessage {
    BadMessage { partition, offset, line: None, value: value.to_vec(), reason: error.to_string() }
}

/// What some messages of one partition say.
pub struct Decoded {
    pub rows: Rows,
    /// The keys that tombstones delete, in the table's key columns. Only windows and alerts have any.
    pub deleted: Rows,
    /// The offset of the last replacement. It voids earlier rows of the partition, and `rows` is already without them.
    pub replaced_at: Option<i64>,
    /// In the order of their offsets.
    pub bad: Vec<BadMessage>,
}

/// Turns the messages of a table's topic back into rows.
#[derive(Clone)]
pub struct Decoder {
    table: Arc<Table>,
    schema: SchemaRef,
    avro: Option<AvroVersions>,
}

impl Decoder {
    /// `schemas` are all that the topic has been written with.
    pub fn new(table: &Arc<Table>, schemas: &[AvroSchema]) -> Self {
        let avro = (table.encoding == Encoding::Avro).then(|| AvroVersions::new(schemas));
        Self { table: Arc::clone(table), schema: arrow_schema(table.message_columns()), avro }
    }

    pub fn decode(&self, partition: i32, fetched: &Fetched) -> Result<Decoded, ArrowError> {
        let Self { table, schema, avro } = self;
        let mut bad = Vec::new();
        let mut rows = match avro {
            _ if table.kind == TableKind::Shuffle => fetched.values.undecoded(partition)?,
            Some(avro) => fetched.values.decode(partition, schema, &mut bad, |values| avro.decode(values))?,
            None if table.encoding == Encoding::Arrow => fetched.values.unpack(partition, schema, &mut bad)?,
            None => {
                fetched.values.decode(partition, schema, &mut bad, |values| Ok(vec![json::decode(schema, values)?]))?
            }
        };
        if table.kind == TableKind::Stream {
            let partitions = Int64Array::from_value(partition.into(), rows.offsets.len());
            rows.batch = table.with_positions(&rows.batch, partitions, rows.offsets.clone().into())?;
        }
        let replaced_at = fetched.replaced_at.filter(|_| !table.replacing.is_empty());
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
