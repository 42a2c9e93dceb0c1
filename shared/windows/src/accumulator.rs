//! Running results. Each gives the same answer in whatever order it is fed.

use serde::{Deserialize, Serialize};
use tidemark_sql::{Aggregate, Function};
use tidemark_values::{Type, Value};

/// Stored by variant number, so new variants go at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Accumulator {
    Count(i64),
    /// Integers and decimals. The true sum is `sum + wraps × 2¹²⁸`.
    Exact {
        count: i64,
        sum: i128,
        wraps: i64,
    },
    /// Neumaier's summation: `lost` collects what rounding took from `sum`.
    Float {
        count: i64,
        sum: f64,
        lost: f64,
    },
    Least(Value<'static>),
    Greatest(Value<'static>),
}

/// The result does not fit its column's type.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Overflow;

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        match (aggregate.function, aggregate.argument.ty()) {
            (Function::Count, _) => Self::Count(0),
            (Function::Min, _) => Self::Least(Value::Null),
            (Function::Max, _) => Self::Greatest(Value::Null),
            (Function::Sum | Function::Avg, Type::Float) => Self::Float { count: 0, sum: 0.0, lost: 0.0 },
            (Function::Sum | Function::Avg, _) => Self::Exact { count: 0, sum: 0, wraps: 0 },
        }
    }

    pub fn add(&mut self, value: Value<'_>) {
        match (self, value) {
            (_, Value::Null) => {}
            (Self::Count(count), _) => *count += 1,
            (exact @ Self::Exact { .. }, Value::Int(int)) => exact.add(Value::Decimal(int.into())),
            (Self::Exact { count, sum, wraps }, Value::Decimal(term)) => {
                let (total, wrapped) = sum.overflowing_add(term);
                (*count, *sum) = (*count + 1, total);
                *wraps += i64::from(wrapped) * term.signum() as i64;
            }
            (Self::Float { count, sum, lost }, Value::Float(term)) => {
                let total = *sum + term;
                *lost += if sum.abs() >= term.abs() { (*sum - total) + term } else { (term - total) + *sum };
                (*count, *sum) = (*count + 1, total);
            }
            (Self::Least(least), value) if least.is_null() || value < *least => *least = value.into_owned(),
            (Self::Greatest(most), value) if most.is_null() || value > *most => *most = value.into_owned(),
            _ => {}
        }
    }

    pub fn result(&self, aggregate: &Aggregate) -> Result<Value<'_>, Overflow> {
        let is_mean = aggregate.function == Function::Avg;
        let finite = |float: f64| float.is_finite().then_some(Value::Float(float)).ok_or(Overflow);
        match (self, aggregate.argument.ty()) {
            (Self::Count(count), _) => Ok(Value::Int(*count)),
            (Self::Least(value) | Self::Greatest(value), _) => Ok(value.clone()),
            (Self::Exact { count: 0, .. } | Self::Float { count: 0, .. }, _) => Ok(Value::Null),
            (&Self::Float { count, sum, lost }, _) => finite((sum + lost) / if is_mean { count as f64 } else { 1.0 }),
            (&Self::Exact { count, sum, wraps }, ty) if is_mean => {
                let scale = if let Type::Decimal { scale, .. } = ty { scale } else { 0 };
                finite((sum as f64 + wraps as f64 * 2_f64.powi(128)) / count as f64 / 10_f64.powi(scale.into()))
            }
            (&Self::Exact { sum, wraps: 0, .. }, Type::Int) => sum.try_into().map(Value::Int).map_err(|_| Overflow),
            (&Self::Exact { sum, wraps: 0, .. }, _) if sum.unsigned_abs() < 10_u128.pow(Type::MAX_PRECISION.into()) => {
                Ok(Value::Decimal(sum))
            }
            (Self::Exact { .. }, _) => Err(Overflow),
        }
    }
}
