use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow_avro::reader::{Decoder, ReaderBuilder};
use arrow_avro::schema::{Fingerprint, FingerprintAlgorithm, FingerprintStrategy, SCHEMA_METADATA_KEY, SchemaStore};
use arrow_avro::writer::format::AvroSoeFormat;
use arrow_avro::writer::{Encoder, WriterBuilder};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tidemark_pipeline::Table;
use tidemark_values::{Column, Type, arrow_schema};

/// The writer schema of a topic, and the id that its messages start with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AvroSchema {
    /// A registry's, or else the first 31 bits of the schema's BLAKE3 hash. Avro's own fingerprints ignore logical types.
    pub id: u32,
    pub schema: String,
}

impl AvroSchema {
    pub fn of(table: &Table) -> Result<Self, ArrowError> {
        let fields: Vec<_> = table.message_columns().iter().map(field).collect();
        let namespace = format!("tidemark.{}", table.namespace.replace('-', "_"));
        let schema = json!({"type": "record", "name": "Row", "namespace": format!("{namespace}.{}", table.name), "fields": fields});
        // A schema that only our own encoder accepts would lock other readers out.
        apache_avro::Schema::parse(schema.clone()).map_err(|error| ArrowError::AvroError(error.to_string()))?;
        let schema = schema.to_string();
        let [a, b, c, d, ..] = *blake3::hash(schema.as_bytes()).as_bytes();
        Ok(Self { id: u32::from_be_bytes([a, b, c, d]) >> 1, schema })
    }

    pub(crate) fn encoder(&self, columns: &[Column]) -> Result<Encoder, ArrowError> {
        let metadata = HashMap::from([(SCHEMA_METADATA_KEY.to_owned(), self.schema.clone())]);
        let builder = WriterBuilder::new(arrow_schema(columns).as_ref().clone().with_metadata(metadata));
        Ok(builder.with_fingerprint_strategy(FingerprintStrategy::Id(self.id)).build_encoder::<AvroSoeFormat>()?)
    }
}

fn field(column: &Column) -> serde_json::Value {
    let ty = match column.ty {
        Type::Text => json!("string"),
        Type::Int => json!("long"),
        Type::Float => json!("double"),
        Type::Decimal { precision, scale } => {
            json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale})
        }
        Type::Bool => json!("boolean"),
        Type::Date => json!({"type": "int", "logicalType": "date"}),
        Type::Timestamp => json!({"type": "long", "logicalType": "timestamp-micros"}),
        Type::List => json!({"type": "array", "items": ["null", "string"]}),
    };
    if column.required {
        json!({"name": column.name, "type": ty})
    } else {
        json!({"name": column.name, "type": ["null", ty], "default": null})
    }
}

/// Decodes the messages of a topic that may have had several writer schemas.
pub struct AvroVersions(Vec<AvroDecoder>);

impl AvroVersions {
    pub fn new(schemas: &[AvroSchema]) -> Self {
        Self(schemas.iter().cloned().map(AvroDecoder::new).collect())
    }

    /// A batch for each run of messages with the same schema. All of them or none.
    pub fn decode(&mut self, messages: &[&[u8]]) -> Result<Vec<RecordBatch>, ArrowError> {
        let run = |run: &[&[u8]]| {
            let decoder = self.0.iter_mut().find(|decoder| run[0].get(1..5) == Some(&decoder.schema.id.to_be_bytes()));
            let unknown =
                || ArrowError::AvroError("it does not start with the id of one of its topic's schemas".to_owned());
            decoder.ok_or_else(unknown)?.decode(run)
        };
        messages.chunk_by(|one, next| one.get(..5) == next.get(..5)).map(run).collect()
    }
}

/// Decodes the messages of one writer schema.
pub struct AvroDecoder {
    schema: AvroSchema,
    /// Dropped after a failure, which leaves it with half a row.
    inner: Option<Decoder>,
}

impl AvroDecoder {
    pub fn new(schema: AvroSchema) -> Self {
        Self { schema, inner: None }
    }

    /// All of the messages or none.
    pub fn decode(&mut self, messages: &[&[u8]]) -> Result<RecordBatch, ArrowError> {
        let mut decoder = self.inner.take().map_or_else(|| self.build(), Ok)?;
        let [a, b, c, d] = self.schema.id.to_be_bytes();
        for message in messages {
            if !message.starts_with(&[0, a, b, c, d]) {
                return Err(ArrowError::AvroError(format!("it does not start with the schema id {}", self.schema.id)));
            }
            // The decoder takes a truncated message for the start of one, and says nothing.
            let room = decoder.capacity();
            if decoder.decode(message)? != message.len() || decoder.capacity() + 1 != room {
                return Err(ArrowError::AvroError("it is not exactly one row".to_owned()));
            }
        }
        let rows = decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(decoder.schema()));
        self.inner = Some(decoder);
        Ok(rows)
    }

    fn build(&self) -> Result<Decoder, ArrowError> {
        let id = Fingerprint::Id(self.schema.id);
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(id, arrow_avro::schema::AvroSchema::new(self.schema.schema.clone()))?;
        ReaderBuilder::new()
            .with_writer_schema_store(store)
            .with_active_fingerprint(id)
            .with_batch_size(usize::MAX)
            .build_decoder()
    }
}
