use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use tidemark_pipeline::{Encoding, Kind, Table};
use tidemark_values::{View, arrow_schema};

use crate::{AvroDecoder, AvroSchema, json};

/// The values of consecutive messages of one partition, packed together.
#[derive(Default)]
pub struct Fetched {
    bytes: Vec<u8>,
    ranges: Vec<Range<usize>>,
    offsets: Vec<i64>,
}

impl Fetched {
    pub fn push(&mut self, offset: i64, value: &[u8]) {
        self.ranges.push(self.bytes.len()..self.bytes.len() + value.len());
        self.bytes.extend_from_slice(value);
        self.offsets.push(offset);
    }

    pub fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    fn values(&self, which: Range<usize>) -> impl ExactSizeIterator<Item = &[u8]> {
        self.ranges[which].iter().map(|range| &self.bytes[range.clone()])
    }
}

/// Rows of a table, with the messages they came from.
#[derive(Clone)]
pub struct Rows {
    pub batch: RecordBatch,
    pub partition: i32,
    pub offsets: Vec<i64>,
}

impl Rows {
    pub fn halves(&self) -> [Self; 2] {
        let (middle, end) = (self.offsets.len() / 2, self.offsets.len());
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
    pub value: Vec<u8>,
    pub reason: String,
}

/// Turns the messages of a table's topic back into rows.
pub struct Decoder {
    table: Arc<Table>,
    schema: SchemaRef,
    avro: Option<AvroDecoder>,
}

impl Decoder {
    pub fn new(table: &Arc<Table>) -> Result<Self, ArrowError> {
        let avro = (table.encoding() == Encoding::Avro).then(|| AvroSchema::of(table)).transpose()?;
        Ok(Self {
            table: Arc::clone(table),
            schema: arrow_schema(table.message_columns()),
            avro: avro.map(AvroDecoder::new),
        })
    }

    /// A bad message is found by halving, and costs no other message its place.
    pub fn decode(&mut self, partition: i32, fetched: &Fetched) -> Result<(Rows, Vec<BadMessage>), ArrowError> {
        let (mut batches, mut offsets, mut bad) = (Vec::new(), Vec::new(), Vec::new());
        let mut pending = Vec::from_iter((!fetched.is_empty()).then_some(0..fetched.offsets.len()));
        while let Some(which) = pending.pop() {
            match self.attempt(fetched.values(which.clone())) {
                Ok(batch) => {
                    batches.push(batch);
                    offsets.extend_from_slice(&fetched.offsets[which]);
                }
                Err(error) if which.len() == 1 => {
                    let (offset, value) =
                        (fetched.offsets[which.start], fetched.values(which).flatten().copied().collect());
                    bad.push(BadMessage { partition, offset, value, reason: error.to_string() });
                }
                Err(_) => {
                    let middle = which.start.midpoint(which.end);
                    pending.extend([middle..which.end, which.start..middle]);
                }
            }
        }
        let mut batch = concat_batches(&self.schema, &batches)?;
        if self.table.kind == Kind::Stream {
            let partitions = Int64Array::from_value(partition.into(), offsets.len());
            batch = self.table.with_positions(&batch, partitions, offsets.clone().into())?;
        }
        Ok((Rows { batch, partition, offsets }, bad))
    }

    fn attempt<'a>(&mut self, messages: impl ExactSizeIterator<Item = &'a [u8]>) -> Result<RecordBatch, ArrowError> {
        let decoded = match &mut self.avro {
            Some(avro) => avro.decode(messages)?,
            None => json::decode(&self.schema, messages)?,
        };
        let columns = decoded.columns().iter().zip(self.schema.fields()).map(|(column, field)| {
            // arrow-avro has its own names for the UTC zone and for the items of a list.
            let column = cast(column, field.data_type())?;
            match View::unstorable(&column)? {
                Some(why) => Err(ArrowError::InvalidArgumentError(format!("`{}` {why}", field.name()))),
                None => Ok(column),
            }
        });
        RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_, _>>()?)
    }
}
