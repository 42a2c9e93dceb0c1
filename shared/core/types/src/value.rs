//! [`Value`]: one cell of any column type, and its conversions.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{Timestamp, Type};

/// One cell. Only values of the same [`Type`] compare meaningfully.
///
/// Window state stores these by variant number, so new variants go at the end.
#[derive(Clone, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Value<'a> {
    Null,
    Text(Cow<'a, str>),
    Int(i64),
    Float(f64),
    /// Unscaled: the column's type says where the point is.
    Decimal(i128),
    Bool(bool),
    /// Days since 1970-01-01.
    Date(i32),
    Timestamp(Timestamp),
    List(Vec<Option<String>>),
}

impl Value<'_> {
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Text(text) => Value::Text(Cow::Owned(text.into_owned())),
            Self::Int(int) => Value::Int(int),
            Self::Float(float) => Value::Float(float),
            Self::Decimal(unscaled) => Value::Decimal(unscaled),
            Self::Bool(truth) => Value::Bool(truth),
            Self::Date(days) => Value::Date(days),
            Self::Timestamp(instant) => Value::Timestamp(instant),
            Self::List(items) => Value::List(items),
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The instant of a timestamp, or the midnight (UTC) that starts a date.
    #[inline]
    pub fn instant(&self) -> Option<Timestamp> {
        match *self {
            Self::Timestamp(instant) => Some(instant),
            Self::Date(days) => Some(Timestamp::from_days(days)),
            _ => None,
        }
    }

    /// A number of the type `ty`, as a float.
    pub fn float(&self, ty: Type) -> Option<f64> {
        match (self, ty) {
            (&Self::Int(int), _) => Some(int as f64),
            (&Self::Float(float), _) => Some(float),
            (&Self::Decimal(unscaled), Type::Decimal { scale, .. }) => {
                Some(unscaled as f64 / 10_f64.powi(scale.into()))
            }
            _ => None,
        }
    }

    /// Why this value must not be stored, or `None` if every format can hold it. Postgres has no NUL character in a
    /// text, JSON has no NaN or infinity, and Spark, reading the lake, knows only the years 1 to 9999.
    pub fn why_unstorable(&self) -> Option<&'static str> {
        const NUL: &str = "contains a NUL character";
        match self {
            Self::Text(text) if text.contains('\0') => Some(NUL),
            Self::List(items) if items.iter().flatten().any(|item| item.contains('\0')) => Some(NUL),
            Self::Float(float) if !float.is_finite() => Some("is not a finite number"),
            _ if self.instant().is_some_and(|instant| !instant.is_storable()) => Some("is outside the years 1 to 9999"),
            _ => None,
        }
    }
}

impl<'a> From<&'a str> for Value<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Self::Text(Cow::Borrowed(text))
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(Cow::Owned(text))
    }
}

impl From<u64> for Value<'_> {
    fn from(count: u64) -> Self {
        Self::Int(count.try_into().unwrap_or(i64::MAX))
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
