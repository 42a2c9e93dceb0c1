//! Builders that take [`Value`]s and give Arrow arrays and record batches.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder, ListBuilder, RecordBatch,
    RecordBatchOptions, StringBuilder, TimestampMicrosecondBuilder,
};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;

use crate::types::list_item;
use crate::{Column, Type, Value, arrow_schema};

/// Collects [`Value`]s of one type into an Arrow array.
pub enum Builder {
    Text(StringBuilder),
    Int(Int64Builder),
    Float(Float64Builder),
    Decimal(Decimal128Builder),
    Bool(BooleanBuilder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    List(ListBuilder<StringBuilder>),
}

impl Builder {
    /// Starts empty rather than at Arrow's default capacity: many batches are a single row.
    pub fn new(ty: Type) -> Self {
        Self::with_capacity(ty, 0)
    }

    pub fn with_capacity(ty: Type, rows: usize) -> Self {
        let text = || StringBuilder::with_capacity(rows, 0);
        match ty {
            Type::Text => Self::Text(text()),
            Type::Int => Self::Int(Int64Builder::with_capacity(rows)),
            Type::Float => Self::Float(Float64Builder::with_capacity(rows)),
            Type::Decimal { .. } => Self::Decimal(Decimal128Builder::with_capacity(rows).with_data_type(ty.arrow())),
            Type::Bool => Self::Bool(BooleanBuilder::with_capacity(rows)),
            Type::Date => Self::Date(Date32Builder::with_capacity(rows)),
            Type::Timestamp => {
                Self::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows).with_data_type(ty.arrow()))
            }
            Type::List => Self::List(ListBuilder::with_capacity(text(), rows).with_field(list_item())),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, value: &Value<'_>) -> Result<(), ArrowError> {
        match (self, value) {
            (Self::Text(builder), Value::Text(text)) => builder.append_value(text),
            (Self::Int(builder), &Value::Int(int)) => builder.append_value(int),
            (Self::Float(builder), &Value::Float(float)) => builder.append_value(float),
            (Self::Decimal(builder), &Value::Decimal(unscaled)) => builder.append_value(unscaled),
            (Self::Bool(builder), &Value::Bool(truth)) => builder.append_value(truth),
            (Self::Date(builder), &Value::Date(days)) => builder.append_value(days),
            (Self::Timestamp(builder), Value::Timestamp(instant)) => builder.append_value(instant.micros()),
            (Self::List(builder), Value::List(items)) => builder.append_value(items.iter().map(Option::as_deref)),
            (builder, Value::Null) => builder.push_null(),
            _ => return Err(ArrowError::SchemaError(format!("{value:?} is not of its column's type"))),
        }
        Ok(())
    }

    fn push_null(&mut self) {
        match self {
            Self::Text(builder) => builder.append_null(),
            Self::Int(builder) => builder.append_null(),
            Self::Float(builder) => builder.append_null(),
            Self::Decimal(builder) => builder.append_null(),
            Self::Bool(builder) => builder.append_null(),
            Self::Date(builder) => builder.append_null(),
            Self::Timestamp(builder) => builder.append_null(),
            Self::List(builder) => builder.append_null(),
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Text(mut builder) => Arc::new(builder.finish()),
            Self::Int(mut builder) => Arc::new(builder.finish()),
            Self::Float(mut builder) => Arc::new(builder.finish()),
            Self::Decimal(mut builder) => Arc::new(builder.finish()),
            Self::Bool(mut builder) => Arc::new(builder.finish()),
            Self::Date(mut builder) => Arc::new(builder.finish()),
            Self::Timestamp(mut builder) => Arc::new(builder.finish()),
            Self::List(mut builder) => Arc::new(builder.finish()),
        }
    }
}

/// Collects rows of [`Value`]s into a record batch.
pub struct RowsBuilder {
    schema: SchemaRef,
    builders: Vec<Builder>,
    rows: usize,
}

impl RowsBuilder {
    pub fn new<'a>(columns: impl IntoIterator<Item = &'a Column> + Clone) -> Self {
        let builders = columns.clone().into_iter().map(|column| Builder::new(column.ty)).collect();
        Self { schema: arrow_schema(columns), builders, rows: 0 }
    }

    pub fn push<'a>(&mut self, row: impl IntoIterator<Item = Value<'a>>) -> Result<(), ArrowError> {
        self.rows += 1;
        self.builders.iter_mut().zip(row).try_for_each(|(builder, value)| builder.push(&value))
    }

    pub fn finish(self) -> Result<RecordBatch, ArrowError> {
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows));
        let columns = self.builders.into_iter().map(Builder::finish).collect();
        RecordBatch::try_new_with_options(self.schema, columns, &options)
    }
}
