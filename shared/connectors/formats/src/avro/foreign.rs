//! Reading other people's Avro, which may have any schema.

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow_avro::reader::{Decoder, ReaderBuilder};
use arrow_avro::schema::{AvroSchema, Fingerprint, FingerprintAlgorithm, SchemaStore};

/// Decodes the rows of one writer schema.
pub struct ForeignAvroDecoder {
    schema: String,
    /// Dropped after a failure, which leaves the decoder holding half a row.
    inner: Option<Decoder>,
}

impl ForeignAvroDecoder {
    pub fn new(schema: String) -> Self {
        Self { schema, inner: None }
    }

    /// Decodes `datum`, which is one row, without a frame.
    pub fn decode(&mut self, datum: &[u8]) -> Result<RecordBatch, ArrowError> {
        let mut decoder = match self.inner.take() {
            Some(decoder) => decoder,
            None => self.build()?,
        };
        // The decoder wants Confluent's framing, so the row gets a zero byte and the schema id 0. Given a truncated
        // row, the decoder waits for more and reports no error, so we check that it has gained exactly one row.
        let framed = [&[0; 5], datum].concat();
        let capacity_before = decoder.capacity();
        let consumed = decoder.decode(&framed)?;
        let is_one_row = consumed == framed.len() && decoder.capacity() + 1 == capacity_before;
        if !is_one_row {
            return Err(super::not_one_row());
        }
        let row = decoder.flush()?.ok_or_else(super::not_one_row)?;
        self.inner = Some(decoder);
        Ok(row)
    }

    fn build(&self) -> Result<Decoder, ArrowError> {
        let id = Fingerprint::Id(0);
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(id, AvroSchema::new(self.schema.clone()))?;
        ReaderBuilder::new()
            .with_writer_schema_store(store)
            .with_active_fingerprint(id)
            .with_batch_size(usize::MAX)
            .build_decoder()
    }
}
