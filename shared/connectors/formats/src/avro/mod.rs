//! Takes a table and gives the Avro schema of its messages, and recovers the columns from such a schema.

mod columnar;
mod foreign;

use std::collections::HashMap;

use arrow::error::ArrowError;
use arrow_avro::schema::{FingerprintStrategy, SCHEMA_METADATA_KEY};
use arrow_avro::writer::format::AvroSoeFormat;
use arrow_avro::writer::{Encoder, WriterBuilder};
pub use columnar::VersionedAvroDecoder;
pub use foreign::ForeignAvroDecoder;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use tidemark_schema::Table;
use tidemark_types::{Column, Type, arrow_schema};

/// The writer schema of a topic, and the id that its messages start with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AvroSchema {
    /// The id from a schema registry, or else the first 31 bits of the schema's BLAKE3 hash. Avro's own fingerprints
    /// would ignore logical types.
    pub id: u32,
    pub schema: String,
}

impl AvroSchema {
    pub fn of(table: &Table) -> Result<Self, ArrowError> {
        let fields: Vec<_> = table.message_columns().iter().map(avro_field).collect();
        let namespace = format!("tidemark.{}", table.namespace.replace('-', "_"));
        let schema = json!({"type": "record", "name": "Row", "namespace": format!("{namespace}.{}", table.name), "fields": fields});
        // A schema that only our own encoder accepts would lock other readers out.
        apache_avro::Schema::parse(schema.clone()).map_err(|error| ArrowError::AvroError(error.to_string()))?;
        let schema = schema.to_string();
        let [a, b, c, d, ..] = *blake3::hash(schema.as_bytes()).as_bytes();
        Ok(Self { id: u32::from_be_bytes([a, b, c, d]) >> 1, schema })
    }

    /// The columns that the schema describes. `None` if it is not a schema that [`of`](Self::of) makes.
    fn columns(&self) -> Option<Vec<Column>> {
        let schema: Json = serde_json::from_str(&self.schema).ok()?;
        let fields = schema["fields"].as_array()?;
        fields.iter().map(column_of_field).collect()
    }

    pub(crate) fn encoder(&self, columns: &[Column]) -> Result<Encoder, ArrowError> {
        let metadata = HashMap::from([(SCHEMA_METADATA_KEY.to_owned(), self.schema.clone())]);
        let builder = WriterBuilder::new(arrow_schema(columns).as_ref().clone().with_metadata(metadata));
        Ok(builder.with_fingerprint_strategy(FingerprintStrategy::Id(self.id)).build_encoder::<AvroSoeFormat>()?)
    }
}

fn avro_field(column: &Column) -> Json {
    if column.required {
        json!({"name": column.name, "type": avro_type(column.ty)})
    } else {
        json!({"name": column.name, "type": ["null", avro_type(column.ty)], "default": null})
    }
}

/// The column that [`avro_field`] would write like this.
fn column_of_field(written: &Json) -> Option<Column> {
    let name = written["name"].as_str()?;
    // The type of an optional column is a union, whose second branch is the column's own type.
    let optional = written["type"].get(1);
    let digits = |which: &str| optional.unwrap_or(&written["type"])[which].as_u64()?.try_into().ok();
    let decimal = digits("precision").zip(digits("scale")).map(|(precision, scale)| Type::Decimal { precision, scale });
    let types = [Type::Text, Type::Int, Type::Float, Type::Bool, Type::Date, Type::Timestamp, Type::List];
    let candidate = |ty| Column { name: name.to_owned(), ty, required: optional.is_none() };
    types.into_iter().chain(decimal).map(candidate).find(|column| avro_field(column) == *written)
}

fn avro_type(ty: Type) -> Json {
    match ty {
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
    }
}

fn not_one_row() -> ArrowError {
    ArrowError::AvroError("it is not exactly one row".to_owned())
}
