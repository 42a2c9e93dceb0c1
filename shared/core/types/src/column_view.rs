//! [`ColumnView`] takes an Arrow array and gives its cells as [`Value`]s.

use arrow::array::{
    Array, AsArray, BooleanArray, Date32Array, Decimal128Array, Float64Array, Int64Array, ListArray, RecordBatch,
    StringArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, TimeUnit};
use arrow::error::ArrowError;

use crate::{Timestamp, Value};

/// An Arrow array, downcast once so that its cells can be read as [`Value`]s.
#[derive(Clone, Copy)]
pub enum ColumnView<'a> {
    Text(&'a StringArray),
    Int(&'a Int64Array),
    Float(&'a Float64Array),
    Decimal(&'a Decimal128Array),
    Bool(&'a BooleanArray),
    Date(&'a Date32Array),
    Timestamp(&'a TimestampMicrosecondArray),
    List(&'a ListArray),
}

impl<'a> ColumnView<'a> {
    pub fn new(array: &'a dyn Array) -> Result<Self, ArrowError> {
        Ok(match array.data_type() {
            DataType::Utf8 => Self::Text(array.as_string()),
            DataType::Int64 => Self::Int(array.as_primitive()),
            DataType::Float64 => Self::Float(array.as_primitive()),
            DataType::Decimal128(..) => Self::Decimal(array.as_primitive()),
            DataType::Boolean => Self::Bool(array.as_boolean()),
            DataType::Date32 => Self::Date(array.as_primitive()),
            DataType::Timestamp(TimeUnit::Microsecond, _) => Self::Timestamp(array.as_primitive()),
            DataType::List(item) if item.data_type() == &DataType::Utf8 => Self::List(array.as_list()),
            other => return Err(ArrowError::SchemaError(format!("{other} is not a column type"))),
        })
    }

    pub fn named(rows: &'a RecordBatch, name: &str) -> Result<Self, ArrowError> {
        Self::new(rows.column(rows.schema_ref().index_of(name)?))
    }

    pub fn all(rows: &'a RecordBatch) -> Result<Vec<Self>, ArrowError> {
        rows.columns().iter().map(|column| Self::new(column)).collect()
    }

    /// The cells of each row.
    pub fn rows(rows: &'a RecordBatch) -> Result<impl Iterator<Item = Vec<Value<'a>>>, ArrowError> {
        let views = Self::all(rows)?;
        Ok((0..rows.num_rows()).map(move |row| views.iter().map(|view| view.get(row)).collect()))
    }

    /// Why some value of the array must not be stored, or `None` if every format can hold them all. As in
    /// [`Value::unstorable`], that is a NUL character (Postgres), a float that is not finite (JSON) or a year outside 1
    /// to 9999 (Spark). It is also a decimal with more digits than its precision, which Arrow allows and Postgres
    /// refuses.
    pub fn why_unstorable(array: &'a dyn Array) -> Result<Option<&'static str>, ArrowError> {
        Ok(match Self::new(array)? {
            Self::Int(_) | Self::Bool(_) => None,
            Self::Decimal(decimals) => {
                decimals.validate_decimal_precision(decimals.precision()).err().map(|_| "has too many digits")
            }
            // These two fast checks scan the raw buffers, including data under nulls and outside a slice. If they find
            // nothing, the array is storable. If they find something, the last arm checks the values themselves.
            Self::Text(texts) if memchr::memchr(0, texts.value_data()).is_none() => None,
            Self::Timestamp(times) if times.values().iter().all(|at| Timestamp::from_micros(*at).is_storable()) => None,
            _ if array.null_count() == array.len() => None,
            view => (0..array.len()).find_map(|row| view.get(row).why_unstorable()),
        })
    }

    /// The least and the greatest value. `None` for lists, and if all are null.
    pub fn bounds(self) -> Option<[Value<'a>; 2]> {
        use arrow::compute::{max, max_boolean, max_string, min, min_boolean, min_string};
        Some(match self {
            Self::Text(texts) => [min_string(texts)?, max_string(texts)?].map(Value::from),
            Self::Int(ints) => [min(ints)?, max(ints)?].map(Value::Int),
            Self::Float(floats) => [min(floats)?, max(floats)?].map(Value::Float),
            Self::Decimal(decimals) => [min(decimals)?, max(decimals)?].map(Value::Decimal),
            Self::Bool(truths) => [min_boolean(truths)?, max_boolean(truths)?].map(Value::Bool),
            Self::Date(dates) => [min(dates)?, max(dates)?].map(Value::Date),
            Self::Timestamp(times) => [min(times)?, max(times)?].map(Timestamp::from_micros).map(Value::Timestamp),
            Self::List(_) => return None,
        })
    }

    #[inline(always)]
    pub fn get(self, row: usize) -> Value<'a> {
        match self {
            Self::Text(array) if array.is_valid(row) => array.value(row).into(),
            Self::Int(array) if array.is_valid(row) => Value::Int(array.value(row)),
            Self::Float(array) if array.is_valid(row) => Value::Float(array.value(row)),
            Self::Decimal(array) if array.is_valid(row) => Value::Decimal(array.value(row)),
            Self::Bool(array) if array.is_valid(row) => Value::Bool(array.value(row)),
            Self::Date(array) if array.is_valid(row) => Value::Date(array.value(row)),
            Self::Timestamp(array) if array.is_valid(row) => Value::Timestamp(Timestamp::from_micros(array.value(row))),
            Self::List(array) if array.is_valid(row) => Value::List(list_items(array, row)),
            _ => Value::Null,
        }
    }
}

fn list_items(lists: &ListArray, row: usize) -> Vec<Option<String>> {
    lists.value(row).as_string::<i32>().iter().map(|item| item.map(str::to_owned)).collect()
}
