//! Accumulators take values and give an aggregate's result. Each gives the same answer in whatever order it is fed,
//! and however it is split and merged.

mod ddsketch;
mod hyperloglog;
mod moments;

use std::collections::HashSet;

use arrow::array::Array;
use ddsketch::DdSketch;
use foldhash::fast::RandomState;
use hyperloglog::HyperLogLog;
use moments::Moments;
use serde::{Deserialize, Serialize};
use tidemark_expr::{Aggregate, Function};
use tidemark_types::{ColumnView, Timestamp, Type, Value};

/// What one more value can add to a sketch.
const SKETCH_STEP_BYTES: usize = 16;

/// Stored by variant number, so new variants go at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Accumulator {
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
    Moments(Box<Moments>),
    /// Each value as postcard has it.
    Distinct(HashSet<Vec<u8>, RandomState>),
    Cardinality(HyperLogLog),
    Quantiles(Box<DdSketch>),
    /// The least pair, so that the value breaks a tie in time.
    First(Option<(Timestamp, Value<'static>)>),
    Last(Option<(Timestamp, Value<'static>)>),
}

/// The result does not fit its column's type.
#[derive(Debug, PartialEq, Eq)]
pub struct Overflow;

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        match (aggregate.function, aggregate.argument.ty()) {
            (Function::Count, _) => Self::Count(0),
            (Function::Min, _) => Self::Least(Value::Null),
            (Function::Max, _) => Self::Greatest(Value::Null),
            (Function::Sum | Function::Avg, Type::Float) => Self::Float { count: 0, sum: 0.0, lost: 0.0 },
            (Function::Sum | Function::Avg, _) => Self::Exact { count: 0, sum: 0, wraps: 0 },
            (Function::Variance(_) | Function::Deviation(_), _) => Self::Moments(Box::default()),
            (Function::Distinct, _) => Self::Distinct(HashSet::default()),
            (Function::ApproxDistinct, _) => Self::Cardinality(HyperLogLog::default()),
            (Function::Percentile(_), _) => Self::Quantiles(Box::default()),
            (Function::First, _) => Self::First(None),
            (Function::Last, _) => Self::Last(None),
        }
    }

    /// [`add`](Self::add) for a cell of an array. The commonest cases need no [`Value`].
    #[inline(always)]
    pub fn add_cell(&mut self, values: &ColumnView<'_>, row: usize, time: Timestamp) -> usize {
        match (self, values) {
            (_, ColumnView::Int(ints)) if ints.is_null(row) => {}
            (Self::Count(count), ColumnView::Int(_)) => *count += 1,
            (Self::Exact { count, sum, wraps }, ColumnView::Int(ints)) => {
                *count += 1;
                add_exactly(sum, wraps, ints.value(row).into());
            }
            (Self::Least(Value::Int(least)), ColumnView::Int(ints)) => *least = ints.value(row).min(*least),
            (Self::Greatest(Value::Int(most)), ColumnView::Int(ints)) => *most = ints.value(row).max(*most),
            (Self::Float { count, sum, lost }, ColumnView::Float(floats)) if floats.is_valid(row) => {
                *count += 1;
                add_compensated(sum, lost, floats.value(row));
            }
            (accumulator, values) => return accumulator.add(values.get(row), time),
        }
        0
    }

    /// Adds a value whose row has the event time `time`. Returns how many bytes the accumulator may have grown by.
    pub fn add(&mut self, value: Value<'_>, time: Timestamp) -> usize {
        match (self, value) {
            (_, Value::Null) => {}
            (Self::Count(count), _) => *count += 1,
            (exact @ Self::Exact { .. }, Value::Int(int)) => {
                exact.merge(&Self::Exact { count: 1, sum: int.into(), wraps: 0 })
            }
            (exact @ Self::Exact { .. }, Value::Decimal(sum)) => exact.merge(&Self::Exact { count: 1, sum, wraps: 0 }),
            (float @ Self::Float { .. }, Value::Float(sum)) => float.merge(&Self::Float { count: 1, sum, lost: 0.0 }),
            (Self::Least(least), value) if least.is_null() || value < *least => return keep(least, value),
            (Self::Greatest(most), value) if most.is_null() || value > *most => return keep(most, value),
            (Self::Moments(moments), value) => moments.merge(&Moments::of(value)),
            (Self::Distinct(seen), value) => {
                let bytes = encoded(&value);
                return bytes.len() * usize::from(seen.insert(bytes));
            }
            (Self::Cardinality(sketch), value) => {
                sketch.add(&encoded(&value));
                return SKETCH_STEP_BYTES;
            }
            (Self::Quantiles(sketch), value) => {
                sketch.add(unscaled(&value));
                return SKETCH_STEP_BYTES;
            }
            (Self::First(first), value) if first.as_ref().is_none_or(|(at, kept)| (time, &value) < (*at, kept)) => {
                return keep_at(first, time, value);
            }
            (Self::Last(last), value) if last.as_ref().is_none_or(|(at, kept)| (time, &value) > (*at, kept)) => {
                return keep_at(last, time, value);
            }
            _ => {}
        }
        0
    }

    /// Merges in another accumulator of the same aggregate.
    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Count(count), Self::Count(more)) => *count += more,
            (Self::Exact { count, sum, wraps }, &Self::Exact { count: more, sum: term, wraps: wrapped_before }) => {
                *count += more;
                *wraps += wrapped_before;
                add_exactly(sum, wraps, term);
            }
            (Self::Float { count, sum, lost }, &Self::Float { count: more, sum: term, lost: lost_before }) => {
                *count += more;
                *lost += lost_before;
                add_compensated(sum, lost, term);
            }
            (accumulator, Self::Least(value) | Self::Greatest(value)) => {
                _ = accumulator.add(value.clone(), Timestamp::MIN)
            }
            (accumulator, Self::First(Some((time, value))) | Self::Last(Some((time, value)))) => {
                _ = accumulator.add(value.clone(), *time)
            }
            (Self::Moments(moments), Self::Moments(more)) => moments.merge(more),
            (Self::Distinct(seen), Self::Distinct(more)) => seen.extend(more.iter().cloned()),
            (Self::Cardinality(sketch), Self::Cardinality(more)) => sketch.merge(more),
            (Self::Quantiles(sketch), Self::Quantiles(more)) => sketch.merge(more),
            _ => {}
        }
    }

    pub fn result(&self, aggregate: &Aggregate) -> Result<Value<'_>, Overflow> {
        let function = aggregate.function;
        let ty = aggregate.argument.ty();
        let unit = if let Type::Decimal { scale, .. } = ty { 10_f64.powi(scale.into()) } else { 1.0 };
        let finite = |float: f64| float.is_finite().then_some(Value::Float(float)).ok_or(Overflow);
        let if_any = |float: Option<f64>| float.map_or(Ok(Value::Null), finite);
        match (self, function) {
            (Self::Count(count), _) => Ok(Value::Int(*count)),
            (Self::Distinct(seen), _) => Ok((seen.len() as u64).into()),
            (Self::Cardinality(sketch), _) => Ok(sketch.estimate().into()),
            (Self::Least(value) | Self::Greatest(value), _) => Ok(value.clone()),
            (Self::First(pair) | Self::Last(pair), _) => {
                Ok(pair.as_ref().map_or(Value::Null, |(_, value)| value.clone()))
            }
            (Self::Moments(moments), Function::Variance(of)) => {
                if_any(moments.variance(of).map(|variance| variance / unit / unit))
            }
            (Self::Moments(moments), Function::Deviation(of)) => {
                if_any(moments.variance(of).map(|variance| variance.sqrt() / unit))
            }
            (Self::Quantiles(sketch), Function::Percentile(at)) => {
                if_any(sketch.quantile(at).map(|quantile| quantile / unit))
            }
            (
                Self::Exact { count: 0, .. } | Self::Float { count: 0, .. } | Self::Moments(_) | Self::Quantiles(_),
                _,
            ) => Ok(Value::Null),
            (&Self::Float { count, sum, lost }, Function::Avg) => finite((sum + lost) / count as f64),
            (&Self::Float { sum, lost, .. }, _) => finite(sum + lost),
            (&Self::Exact { count, sum, wraps }, Function::Avg) => {
                finite((sum as f64 + wraps as f64 * 2_f64.powi(128)) / count as f64 / unit)
            }
            (&Self::Exact { sum, wraps: 0, .. }, _) if ty == Type::Int => {
                sum.try_into().map(Value::Int).map_err(|_| Overflow)
            }
            (&Self::Exact { sum, wraps: 0, .. }, _) if sum.unsigned_abs() < 10_u128.pow(Type::MAX_PRECISION.into()) => {
                Ok(Value::Decimal(sum))
            }
            (Self::Exact { .. }, _) => Err(Overflow),
        }
    }
}

#[inline]
fn add_exactly(sum: &mut i128, wraps: &mut i64, term: i128) {
    let (total, wrapped) = sum.overflowing_add(term);
    *sum = total;
    *wraps += i64::from(wrapped) * term.signum() as i64;
}

#[inline]
fn add_compensated(sum: &mut f64, lost: &mut f64, term: f64) {
    let total = *sum + term;
    *lost += if sum.abs() >= term.abs() { (*sum - total) + term } else { (term - total) + *sum };
    *sum = total;
}

/// Replaces the kept value. Returns how many bytes longer the new value is than the old.
fn keep(kept: &mut Value<'static>, value: Value<'_>) -> usize {
    let length = |value: &Value<'_>| match value {
        Value::Text(text) => text.len(),
        Value::List(items) => items.iter().flatten().map(String::len).sum(),
        _ => 0,
    };
    let growth = length(&value).saturating_sub(length(kept));
    *kept = value.into_owned();
    growth
}

fn keep_at(kept: &mut Option<(Timestamp, Value<'static>)>, time: Timestamp, value: Value<'_>) -> usize {
    let (at, kept) = kept.get_or_insert((time, Value::Null));
    *at = time;
    keep(kept, value)
}

fn encoded(value: &Value<'_>) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}

/// A number as a float; a decimal without its point.
fn unscaled(value: &Value<'_>) -> f64 {
    match *value {
        Value::Int(int) => int as f64,
        Value::Decimal(digits) => digits as f64,
        Value::Float(float) => float,
        _ => 0.0,
    }
}
