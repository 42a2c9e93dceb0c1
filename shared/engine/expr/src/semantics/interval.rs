//! Spans of time. Arrow has two kinds: a written interval has months, days and nanoseconds, and the difference of two
//! timestamps is a plain duration. Postgres has only intervals, and gives a difference of 25 hours as `1 day 01:00:00`.
//! So a duration is converted in that way wherever it has to act as an interval.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray};
use arrow::compute::{cast, try_binary};
use arrow::datatypes::{
    DataType, Decimal128Type, DurationMicrosecondType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use arrow::error::ArrowError;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Expr;

use super::Kernel;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const MICROS_PER_DAY: i64 = 86_400_000_000;
const DAYS_PER_MONTH: i32 = 30;

pub(super) fn is_span(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_) | DataType::Duration(_))
}

pub(super) fn literal(expr: &Expr) -> Option<IntervalMonthDayNano> {
    if let Expr::Literal(ScalarValue::IntervalMonthDayNano(interval), _) = expr { *interval } else { None }
}

/// Whether the expression is a span that is not known to be of whole days.
pub(super) fn may_have_hours(expr: &Expr, data_type: &DataType) -> bool {
    is_span(data_type) && literal(expr).is_none_or(|interval| interval.nanoseconds != 0)
}

pub(super) fn as_interval(span: Expr) -> Expr {
    Kernel::on_arrays("as_interval", INTERVAL, |spans| Ok(Arc::new(intervals(&spans[0])?))).call(vec![span])
}

/// A span's length in nanoseconds, for comparisons, with 30 days to a month. Arrow would compare months, days and
/// nanoseconds in turn, and find 25 hours shorter than a day.
pub(super) fn length(span: Expr) -> Expr {
    const NANOS: DataType = DataType::Decimal128(38, 0);
    let measure = |spans: &[ArrayRef]| {
        let nanos = intervals(&spans[0])?.unary::<_, Decimal128Type>(|span| {
            let days = i128::from(span.months) * i128::from(DAYS_PER_MONTH) + i128::from(span.days);
            days * i128::from(MICROS_PER_DAY) * 1000 + i128::from(span.nanoseconds)
        });
        Ok(Arc::new(nanos.with_data_type(NANOS)) as _)
    };
    Kernel::on_arrays("interval_length", NANOS, measure).call(vec![span])
}

/// A span times a number, or divided by it.
pub(super) fn scale(span: Expr, number: Expr, is_division: bool) -> Expr {
    let compute = move |arguments: &[ArrayRef]| {
        let numbers = cast(&arguments[1], &DataType::Float64)?;
        let scaled: IntervalMonthDayNanoArray =
            try_binary(&intervals(&arguments[0])?, numbers.as_primitive::<Float64Type>(), |span, number| {
                if is_division && number == 0.0 {
                    return Err(ArrowError::DivideByZero);
                }
                let scaled = scaled(span, |part| if is_division { part / number } else { part * number });
                scaled.ok_or_else(|| ArrowError::ComputeError("an interval is too long".to_owned()))
            })?;
        Ok(Arc::new(scaled) as _)
    };
    let name = if is_division { "interval_div" } else { "interval_mul" };
    Kernel::on_arrays(name, INTERVAL, compute).call(vec![span, number])
}

/// A fraction of a month becomes days, and one of a day becomes microseconds.
fn scaled(span: IntervalMonthDayNano, scale: impl Fn(f64) -> f64) -> Option<IntervalMonthDayNano> {
    let months = scale(span.months.into());
    let days = scale(span.days.into());
    let days_of_months = (months.fract() * f64::from(DAYS_PER_MONTH) * 1e6).round() / 1e6;
    let rest_of_days = days.fract() + days_of_months.fract();
    let micros = (scale(span.nanoseconds as f64 / 1e3) + rest_of_days * MICROS_PER_DAY as f64).round();
    let whole = |float: f64| float.is_finite().then_some(float.trunc() as i64);
    let days = whole(days)?.checked_add(whole(days_of_months)?)?;
    Some(IntervalMonthDayNano::new(
        whole(months)?.try_into().ok()?,
        days.try_into().ok()?,
        whole(micros)?.checked_mul(1000)?,
    ))
}

fn intervals(spans: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    if !matches!(spans.data_type(), DataType::Duration(_)) {
        return Ok(cast(spans, &INTERVAL)?.as_primitive::<IntervalMonthDayNanoType>().clone());
    }
    let durations = cast(spans, &DataType::Duration(TimeUnit::Microsecond))?;
    let split =
        |micros: i64| IntervalMonthDayNano::new(0, (micros / MICROS_PER_DAY) as i32, micros % MICROS_PER_DAY * 1000);
    Ok(durations.as_primitive::<DurationMicrosecondType>().unary(split))
}
