//! Casts that can lose something, computed as in Postgres: `2.7::int` is 3, where Arrow would give 2. They become a
//! [`Kernel`], because DataFusion's optimiser may move a plain cast to the other side of a comparison, as if
//! `x::int = 3` were `x = 3.0`.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Decimal128Type, DecimalType, Float64Type, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_err};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit, try_cast};

use super::{Kernel, time};
use crate::type_name;

/// A float holds every integer below this exactly.
const EXACT_IN_A_FLOAT: u128 = 1 << 53;
/// A float holds every power of ten up to this exponent exactly.
const EXACT_POWERS_OF_TEN: i8 = 22;

/// Casts the value, unless it already has that type.
pub(crate) fn convert(value: Expr, to: &DataType, schema: &DFSchema) -> Result<Expr> {
    if value.get_type(schema)? == *to { Ok(value) } else { bind(value, to, false, schema) }
}

/// Binds a cast. With `is_try`, a value that does not fit becomes null.
pub(super) fn bind(value: Expr, to: &DataType, is_try: bool, schema: &DFSchema) -> Result<Expr> {
    let value = if to.is_numeric() { time::in_own_unit(value) } else { value };
    let from = value.get_type(schema)?;
    let is_scalar = |data_type: &DataType| {
        data_type.is_numeric() || data_type.is_temporal() || data_type.is_string() || *data_type == DataType::Boolean
    };
    if is_lossless(&from, to) || !is_scalar(&from) || !is_scalar(to) || !arrow::compute::can_cast_types(&from, to) {
        return Ok(if is_try { try_cast(value, to.clone()) } else { cast(value, to.clone()) });
    }
    // A wrong literal is a mistake in the query, and is found before any row is read.
    if let Some(literal) = value.as_literal() {
        return Ok(lit(ScalarValue::try_from_array(&cast_values(&literal.to_array()?, to, is_try)?, 0)?));
    }
    let target = to.clone();
    let compute = move |values: &[ArrayRef]| cast_values(&values[0], &target, is_try);
    let name = format!("{} to {to}", if is_try { "try_convert" } else { "convert" });
    let kernel = Kernel::on_arrays(name, to.clone(), compute);
    let kernel = if is_try { kernel.adding_nulls() } else { kernel };
    Ok(kernel.call(vec![value]))
}

/// Turns -0.0 into 0.0, for where DataFusion would tell them apart.
pub(super) fn unsigned_zero(value: Expr, schema: &DFSchema) -> Result<Expr> {
    if value.as_literal().is_some() || value.get_type(schema)? != DataType::Float64 {
        return Ok(value);
    }
    let add_zero = |floats: &[ArrayRef]| {
        Ok(Arc::new(floats[0].as_primitive::<Float64Type>().unary::<_, Float64Type>(|float| float + 0.0)) as _)
    };
    Ok(Kernel::on_arrays("unsigned_zero", DataType::Float64, add_zero).call(vec![value]))
}

/// Lossless casts are left to DataFusion, which can then still skip files by a condition on the column.
fn is_lossless(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        _ if from == to || (from.is_string() && to.is_string()) => true,
        (DataType::Timestamp(TimeUnit::Microsecond, _), DataType::Timestamp(TimeUnit::Microsecond, _)) => true,
        _ => from.is_signed_integer() && to.is_signed_integer() && from.primitive_width() <= to.primitive_width(),
    }
}

fn cast_values(values: &ArrayRef, to: &DataType, is_try: bool) -> Result<ArrayRef> {
    let options = CastOptions { safe: is_try, ..CastOptions::default() };
    let cast = |values: &dyn Array, to: &DataType| cast_with_options(values, to, &options);
    let floats = |change: fn(f64) -> f64| -> Result<Float64Array> {
        Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().unary(change))
    };
    Ok(match (values.data_type(), to) {
        (from, _) if from.is_floating() && to.is_integer() => cast(&floats(f64::round_ties_even)?, to)?,
        (from, &DataType::Decimal128(precision, scale)) if from.is_floating() => {
            Arc::new(floats_as_decimals(&floats(|float| float)?, precision, scale, is_try)?)
        }
        (DataType::Decimal128(..), _) if to.is_integer() => cast(&cast(values, &DataType::Decimal128(38, 0))?, to)?,
        (&DataType::Decimal128(_, scale), DataType::Float64) => {
            let decimals = values.as_primitive::<Decimal128Type>();
            Arc::new(decimals.unary::<_, Float64Type>(|decimal| nearest_float(decimal, scale)))
        }
        // A number is a count of seconds, whatever the timestamp's own unit.
        (from, DataType::Timestamp(_, zone)) if from.is_numeric() => {
            let micros = cast(&floats(|seconds| (seconds * 1e6).round())?, &DataType::Int64)?;
            cast(&cast(&micros, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))?, to)?
        }
        (from, DataType::Timestamp(..)) if from.is_string() => {
            let texts = cast(values, &DataType::Utf8)?;
            let completed: StringArray = texts.as_string::<i32>().iter().map(|text| text.map(with_seconds)).collect();
            cast(&completed, to)?
        }
        _ => cast(values, to)?,
    })
}

/// Adds the seconds where they are missing, because Arrow does not parse `2025-05-13 10:00`.
fn with_seconds(time: &str) -> Cow<'_, str> {
    match time.split_at_checked("2025-05-13 10:00".len()) {
        Some((start, rest)) if start.as_bytes()[13] == b':' && !rest.starts_with(':') => {
            format!("{start}:00{rest}").into()
        }
        _ => time.into(),
    }
}

fn nearest_float(unscaled: i128, scale: i8) -> f64 {
    if unscaled.unsigned_abs() < EXACT_IN_A_FLOAT && (0..=EXACT_POWERS_OF_TEN).contains(&scale) {
        return unscaled as f64 / 10_f64.powi(scale.into());
    }
    format!("{unscaled}e{}", -i16::from(scale)).parse().unwrap_or(f64::NAN)
}

fn floats_as_decimals(floats: &Float64Array, precision: u8, scale: i8, is_try: bool) -> Result<Decimal128Array> {
    let to = DataType::Decimal128(precision, scale);
    let convert = |float: f64| match unscaled(float, scale) {
        Some(value) if Decimal128Type::is_valid_decimal_precision(value, precision) => Ok(Some(value)),
        _ if is_try => Ok(None),
        _ => exec_err!("{float} does not fit in {}", type_name(&to)),
    };
    let decimals: Decimal128Array =
        floats.iter().map(|float| float.map_or(Ok(None), convert)).collect::<Result<_>>()?;
    Ok(decimals.with_data_type(to))
}

/// The float as an unscaled decimal, rounded from its first 15 digits as in Postgres. The float 2.675 is really
/// 2.67499…, but these digits make it 2.68 at a scale of 2. `None` if it is too large or not finite.
fn unscaled(float: f64, scale: i8) -> Option<i128> {
    let written = format!("{:.14e}", float.abs());
    let (digits, exponent) = written.split_once('e')?;
    let digits: i128 = digits.replace('.', "").parse().ok()?;
    let shift = exponent.parse::<i32>().ok()? - 14 + i32::from(scale);
    let factor = 10_i128.checked_pow(shift.unsigned_abs());
    let magnitude = if shift >= 0 {
        digits.checked_mul(factor?)?
    } else {
        factor.map_or(0, |divisor| (digits + divisor / 2) / divisor)
    };
    Some(if float < 0.0 { -magnitude } else { magnitude })
}
