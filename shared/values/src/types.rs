use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;

/// A column type. Each has one exact counterpart in Arrow, Avro, Delta and Postgres.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Text,
    Int,
    Float,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bool,
    Date,
    Timestamp,
    /// A list of texts.
    List,
}

impl Type {
    pub const NAMES: [&str; 8] = ["text", "int", "float", "decimal(p,s)", "bool", "date", "timestamp", "list"];
    pub const MAX_PRECISION: u8 = 38;

    pub fn arrow(self) -> DataType {
        match self {
            Self::Text => DataType::Utf8,
            Self::Int => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(precision, scale.cast_signed()),
            Self::Bool => DataType::Boolean,
            Self::Date => DataType::Date32,
            // Spark cannot read nanoseconds, and a timestamp without a zone raises Delta's protocol version.
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::List => DataType::List(list_item()),
        }
    }

    /// The type that can hold values of an Arrow type, if there is one.
    pub fn holding(data_type: &DataType) -> Option<Self> {
        Some(match data_type {
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Self::Text,
            integer if integer.is_integer() => Self::Int,
            float if float.is_floating() => Self::Float,
            &DataType::Decimal128(precision, scale) => Self::Decimal { precision, scale: scale.try_into().ok()? },
            DataType::Boolean => Self::Bool,
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Timestamp(..) => Self::Timestamp,
            DataType::List(item) if Self::holding(item.data_type()) == Some(Self::Text) => Self::List,
            DataType::Dictionary(_, values) => Self::holding(values)?,
            _ => return None,
        })
    }

    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Int | Self::Float | Self::Decimal { .. })
    }

    pub fn is_temporal(self) -> bool {
        matches!(self, Self::Date | Self::Timestamp)
    }
}

pub(crate) fn list_item() -> FieldRef {
    Arc::new(Field::new("element", DataType::Utf8, true))
}

impl FromStr for Type {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        Ok(match name {
            "text" => Self::Text,
            "int" => Self::Int,
            "float" => Self::Float,
            "bool" => Self::Bool,
            "date" => Self::Date,
            "timestamp" => Self::Timestamp,
            "list" => Self::List,
            _ => decimal(name).ok_or(())?,
        })
    }
}

fn decimal(name: &str) -> Option<Type> {
    let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
    let (precision, scale) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
    ((1..=Type::MAX_PRECISION).contains(&precision) && scale <= precision).then_some(Type::Decimal { precision, scale })
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Int => "int",
            Self::Float => "float",
            Self::Decimal { precision, scale } => return write!(f, "decimal({precision},{scale})"),
            Self::Bool => "bool",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::List => "list",
        })
    }
}

/// A named, typed column: what every stored schema is derived from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub ty: Type,
    pub required: bool,
}

impl Column {
    pub fn required(name: &str, ty: Type) -> Self {
        Self { name: name.to_owned(), ty, required: true }
    }

    pub fn optional(name: &str, ty: Type) -> Self {
        Self { name: name.to_owned(), ty, required: false }
    }
}

pub fn arrow_schema<'a>(columns: impl IntoIterator<Item = &'a Column>) -> SchemaRef {
    let fields = columns.into_iter().map(|column| Field::new(&column.name, column.ty.arrow(), !column.required));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// Picks a schema's columns from `rows` by name, and casts them to its types. A value that does not fit becomes null.
pub fn conform(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let column = |field: &FieldRef| cast(rows.column(rows.schema_ref().index_of(field.name())?), field.data_type());
    RecordBatch::try_new(Arc::clone(schema), schema.fields().iter().map(column).collect::<Result<_, _>>()?)
}
