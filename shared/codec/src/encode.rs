use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use bytes::Bytes;
use tidemark_pipeline::{Encoding, Kind, Table};

use crate::partition::{keys, partition};
use crate::{AvroSchema, json};

#[derive(Clone, Debug)]
pub struct Message {
    pub key: Option<Bytes>,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
    /// `None` leaves it to the producer, which hashes the key.
    pub partition: Option<i32>,
}

/// The key of the tombstone that starts a replacement. No row has it, because text never holds a NUL.
pub(crate) const REPLACE: &[u8] = b"\0replace";

/// Turns rows of a table into the messages of its topic.
pub struct Encoder {
    table: Arc<Table>,
    avro: Option<AvroSchema>,
}

impl Encoder {
    /// `schemas` are those of the table's topic, among which its own has the id to use. Without it, the id is its hash.
    pub fn new(table: &Arc<Table>, schemas: &[AvroSchema]) -> Result<Self, ArrowError> {
        let own = (table.encoding == Encoding::Avro).then(|| AvroSchema::of(table)).transpose()?;
        let avro = own.map(|own| schemas.iter().rfind(|known| known.schema == own.schema).cloned().unwrap_or(own));
        Ok(Self { table: Arc::clone(table), avro })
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
            Some(schema) => {
                let mut encoder = schema.encoder(self.table.message_columns())?;
                encoder.encode(rows)?;
                encoder.flush().iter().collect()
            }
            None => json::encode(rows)?,
        };
        if self.table.kind == Kind::Stream {
            return self.by_text_key(rows, values);
        }
        let mut keys = json::keys(&self.table, rows)?.into_iter();
        Ok(values.into_iter().map(|value| Message { key: keys.next(), value: Some(value), partition: None }).collect())
    }

    /// `keys` has the key columns of a window's table.
    pub fn tombstones(&self, keys: &RecordBatch) -> Result<Vec<Message>, ArrowError> {
        Ok(json::encode(keys)?
            .into_iter()
            .map(|key| Message { key: Some(key), value: None, partition: None })
            .collect())
    }

    /// Tells each partition of a stream that the [replaceable](Table::replaceable) rows before this point are void.
    pub fn replacement(&self) -> Vec<Message> {
        let mark = |partition| Message { key: Some(REPLACE.into()), value: None, partition: Some(partition) };
        (0..self.table.topic.partitions).map(mark).collect()
    }

    fn by_text_key(&self, rows: &RecordBatch, values: Vec<Bytes>) -> Result<Vec<Message>, ArrowError> {
        let keys = keys(&self.table, rows)?;
        let key_bytes = Bytes::copy_from_slice(keys.value_data());
        let key_range = |row: usize| keys.value_offsets()[row] as usize..keys.value_offsets()[row + 1] as usize;
        let message = |(row, (key, value)): (usize, (Option<&str>, Bytes))| Message {
            key: key.map(|_| key_bytes.slice(key_range(row))),
            value: Some(value),
            partition: Some(partition(key, &self.table)),
        };
        Ok(keys.iter().zip(values).enumerate().map(message).collect())
    }
}
