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

/// An Avro encoder keeps its buffer, so only one that has seen few rows is worth keeping.
const FEW_ROWS: usize = 256;

#[derive(Clone, Debug)]
pub struct Message {
    pub key: Option<Bytes>,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
    /// `None` leaves it to the producer, which hashes the key.
    pub partition: Option<i32>,
}

/// The key of the tombstone that starts a replacement. No row has it, because text never holds a NUL.
pub const REPLACE: &[u8] = b"\0replace";

/// Turns rows of a table into the messages of its topic.
pub struct Encoder {
    table: Arc<Table>,
    avro: Option<AvroSchema>,
    /// Making one parses the schema, which takes longer than all the rest of a small request.
    spare: Mutex<Option<arrow_avro::writer::Encoder>>,
}

impl Encoder {
    /// `schemas` are those of the table's topic, among which its own has the id to use. Without it, the id is its hash.
    pub fn new(table: &Arc<Table>, schemas: &[AvroSchema]) -> Result<Self, ArrowError> {
        let own = (table.encoding == Encoding::Avro).then(|| AvroSchema::of(table)).transpose()?;
        let avro = own.map(|own| schemas.iter().rfind(|known| known.schema == own.schema).cloned().unwrap_or(own));
        Ok(Self { table: Arc::clone(table), avro, spare: Mutex::default() })
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// `rows` has the table's message columns.
    pub fn encode(&self, rows: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        if rows.num_rows() == 0 {
            return Ok(Vec::new());
        }
        let values = match &self.avro {
            Some(schema) => self.as_avro(schema, rows)?,
            None if self.table.encoding == Encoding::Arrow => return self.packed(rows),
            None => json::encode(rows)?,
        };
        if self.table.kind == TableKind::Stream {
            return self.by_text_key(rows, values);
        }
        let mut keys = json::keys(&self.table, rows)?.into_iter();
        Ok(values.into_iter().map(|value| self.keyed(keys.next(), Some(value))).collect())
    }

    /// `keys` has the key columns of a window's table.
    pub fn tombstones(&self, keys: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        Ok(json::encode(keys)?.into_iter().map(|key| self.keyed(Some(key), None)).collect())
    }

    /// Tells each partition of a stream that the [replaceable](Table::replaceable) rows before this point are void.
    pub fn replacement(&self) -> Vec<Message> {
        let mark = |partition| Message { key: Some(REPLACE.into()), value: None, partition: Some(partition) };
        (0..self.table.topic.partitions).map(mark).collect()
    }

    fn keyed(&self, key: Option<Bytes>, value: Option<Bytes>) -> Message {
        Message { partition: Some(partition(key.as_deref(), &self.table)), key, value }
    }

    fn as_avro(&self, schema: &AvroSchema, rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
        let spare = self.spare.lock().take();
        let mut encoder = spare.map_or_else(|| schema.encoder(self.table.message_columns()), Ok)?;
        encoder.encode(rows)?;
        let values = encoder.flush().iter().collect();
        *self.spare.lock() = (rows.num_rows() <= FEW_ROWS).then_some(encoder);
        Ok(values)
    }

    /// Each row goes to the partition of its key, as it would by itself. The messages have no key.
    fn packed(&self, rows: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        let mut shares = BTreeMap::<_, Vec<u32>>::new();
        (0..).zip(partitions(&self.table, rows)?).for_each(|(row, own)| shares.entry(own).or_default().push(row));
        let mut messages = Vec::new();
        for (partition, share) in shares {
            let mut values = Vec::new();
            ipc::encode(&take_record_batch(rows, &UInt32Array::from(share))?, &mut values)?;
            let message = |value| Message { key: None, value: Some(value), partition: Some(partition) };
            messages.extend(values.into_iter().map(message));
        }
        Ok(messages)
    }

    fn by_text_key(&self, rows: &RecordBatch, values: Vec<Bytes>) -> Result<Vec<Message>, ArrowError> {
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
