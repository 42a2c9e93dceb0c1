//! Column types and columns, their Arrow counterparts, and casting a record batch to a schema.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};

/// A column type. Each has one exact counterpart in Arrow, Avro, Delta and Postgres.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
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

    /// Whether a column of this type can become one of `wider` without a value going out of range. An integer counts as
    /// fitting a float, although it is rounded beyond 2⁵³.
    pub fn fits(self, wider: Self) -> bool {
        const INT_DIGITS: u8 = 19;
        match (self, wider) {
            (Self::Int, Self::Float) | (Self::Date, Self::Timestamp) => true,
            (Self::Int, Self::Decimal { precision, scale }) => precision - scale >= INT_DIGITS,
            (Self::Decimal { precision: old_precision, scale: old_scale }, Self::Decimal { precision, scale }) => {
                scale >= old_scale && precision - scale >= old_precision - old_scale
            }
            _ => self == wider,
        }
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
            _ => parse_decimal_type(name).ok_or(())?,
        })
    }
}

fn parse_decimal_type(name: &str) -> Option<Type> {
    let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
    let precision: u8 = precision.trim().parse().ok()?;
    let scale: u8 = scale.trim().parse().ok()?;
    let is_valid = (1..=Type::MAX_PRECISION).contains(&precision) && scale <= precision;
    is_valid.then_some(Type::Decimal { precision, scale })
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.name, self.ty, if self.required { " required" } else { "" })
    }
}

pub fn arrow_schema<'a>(columns: impl IntoIterator<Item = &'a Column>) -> SchemaRef {
    let fields = columns.into_iter().map(|column| Field::new(&column.name, column.ty.arrow(), !column.required));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// Picks a schema's columns from `rows` by name, and casts them to its types. A value that does not fit becomes null.
pub fn conform(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    project(rows, schema, false)
}

/// Like [`conform`], for rows that were stored under an older schema: an optional column that they lack is all null.
pub fn upgrade(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    project(rows, schema, true)
}

/// With `fill_missing`, an optional column that `rows` lacks is all null instead of an error.
fn project(rows: &RecordBatch, schema: &SchemaRef, fill_missing: bool) -> Result<RecordBatch, ArrowError> {
    let column = |field: &FieldRef| match rows.column_by_name(field.name()) {
        Some(values) => cast(values, field.data_type()),
        None if fill_missing && field.is_nullable() => Ok(new_null_array(field.data_type(), rows.num_rows())),
        None => Err(ArrowError::SchemaError(format!("there is no column `{}`", field.name()))),
    };
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    let columns = schema.fields().iter().map(column).collect::<Result<_, _>>()?;
    RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)
}

/// `rows` with one more column, which may hold nulls.
pub fn with_column(rows: &RecordBatch, name: &str, values: ArrayRef) -> Result<RecordBatch, ArrowError> {
    let mut fields = rows.schema_ref().fields().to_vec();
    fields.push(Arc::new(Field::new(name, values.data_type().clone(), true)));
    RecordBatch::try_new(Arc::new(Schema::new(fields)), [rows.columns(), &[values]].concat())
}
