//! Takes rows of a table, and gives the Kafka messages of its topic, each with its key and partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::error::ArrowError;
use bytes::Bytes;
use parking_lot::Mutex;
use tidemark_schema::{Encoding, Table, TableKind};

use crate::partition::{keys, partition, partitions};
use crate::{AvroSchema, ipc, json};

/// An Avro encoder never shrinks its buffer, so it is dropped after a batch of more rows than this, to free the memory.
const MAX_ROWS_FOR_REUSE: usize = 256;

#[derive(Clone, Debug)]
pub struct Message {
    pub key: Option<Bytes>,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
    /// `None` leaves it to the producer, which hashes the key.
    pub partition: Option<i32>,
}

/// The key of a replacement: the tombstone by which a load under `load: replace` voids earlier rows. No row has this
/// key, because text never holds a NUL.
pub const REPLACE: &[u8] = b"\0replace";

/// Turns rows of a table into the messages of its topic.
pub struct Encoder {
    table: Arc<Table>,
    avro: Option<AvroSchema>,
    /// An Avro encoder to reuse. Making one parses the schema, which takes longer than all the rest of a small request.
    cached_encoder: Mutex<Option<arrow_avro::writer::Encoder>>,
}

impl Encoder {
    /// `schemas` are the Avro schemas of the table's topic. If the table's current schema is among them, messages carry
    /// the id that it has there; otherwise they carry its hash.
    pub fn new(table: &Arc<Table>, schemas: &[AvroSchema]) -> Result<Self, ArrowError> {
        let avro = if table.encoding == Encoding::Avro {
            let current = AvroSchema::of(table)?;
            let registered = schemas.iter().rfind(|known| known.schema == current.schema).cloned();
            Some(registered.unwrap_or(current))
        } else {
            None
        };
        Ok(Self { table: Arc::clone(table), avro, cached_encoder: Mutex::default() })
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Returns the messages for `rows`, which has the table's message columns.
    pub fn encode(&self, rows: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        if rows.num_rows() == 0 {
            return Ok(Vec::new());
        }
        let values = match &self.avro {
            Some(schema) => self.avro_values(schema, rows)?,
            None if self.table.encoding == Encoding::Arrow => return self.arrow_messages(rows),
            None => json::encode(rows)?,
        };
        if self.table.kind == TableKind::Stream {
            return self.with_text_keys(rows, values);
        }
        let mut keys = json::keys(&self.table, rows)?.into_iter();
        Ok(values.into_iter().map(|value| self.keyed(keys.next(), Some(value))).collect())
    }

    /// Returns a tombstone for each row of `keys`, which has the key columns of a window's table.
    pub fn tombstones(&self, keys: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        Ok(json::encode(keys)?.into_iter().map(|key| self.keyed(Some(key), None)).collect())
    }

    /// Tells each partition of a stream that the [replaceable](Table::replaceable) rows before this point are void.
    pub fn replacement(&self) -> Vec<Message> {
        let tombstone = |partition| Message { key: Some(REPLACE.into()), value: None, partition: Some(partition) };
        (0..self.table.topic.partitions).map(tombstone).collect()
    }

    fn keyed(&self, key: Option<Bytes>, value: Option<Bytes>) -> Message {
        Message { partition: Some(partition(key.as_deref(), &self.table)), key, value }
    }

    fn avro_values(&self, schema: &AvroSchema, rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
        let cached_encoder = self.cached_encoder.lock().take();
        let mut encoder = match cached_encoder {
            Some(encoder) => encoder,
            None => schema.encoder(self.table.message_columns())?,
        };
        encoder.encode(rows)?;
        let values = encoder.flush().iter().collect();
        *self.cached_encoder.lock() = (rows.num_rows() <= MAX_ROWS_FOR_REUSE).then_some(encoder);
        Ok(values)
    }

    /// Packs many rows into each message. A row still goes to the partition of its key, but the messages have no key.
    fn arrow_messages(&self, rows: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        let mut rows_by_partition = BTreeMap::<_, Vec<u32>>::new();
        for (row, partition) in (0..).zip(partitions(&self.table, rows)?) {
            rows_by_partition.entry(partition).or_default().push(row);
        }
        let mut messages = Vec::new();
        for (partition, indices) in rows_by_partition {
            let mut values = Vec::new();
            ipc::encode(&take_record_batch(rows, &UInt32Array::from(indices))?, &mut values)?;
            let message = |value| Message { key: None, value: Some(value), partition: Some(partition) };
            messages.extend(values.into_iter().map(message));
        }
        Ok(messages)
    }

    /// Makes a stream's messages: each of `values` with its row's key as text.
    fn with_text_keys(&self, rows: &RecordBatch, values: Vec<Bytes>) -> Result<Vec<Message>, ArrowError> {
        let keys = keys(&self.table, rows)?;
        let key_bytes = Bytes::copy_from_slice(keys.value_data());
        let key_range = |row: usize| keys.value_offsets()[row] as usize..keys.value_offsets()[row + 1] as usize;
        let message = |(row, (key, value)): (usize, (Option<&str>, Bytes))| Message {
            key: key.map(|_| key_bytes.slice(key_range(row))),
            value: Some(value),
            partition: Some(partition(key.map(str::as_bytes), &self.table)),
        };
        Ok(keys.iter().zip(values).enumerate().map(message).collect())
    }
}
