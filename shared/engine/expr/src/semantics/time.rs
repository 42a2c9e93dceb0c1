//! Timestamps, in microseconds throughout, so that they reach the year 9999.
//!
//! As in Postgres there are two kinds. An *instant* is what a column holds, and is shown in UTC. A *local* time is what a
//! clock shows somewhere, and has no zone. `AT TIME ZONE` turns each into the other; any other conversion assumes UTC.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, TimestampMicrosecondArray};
use arrow::compute::{binary, cast};
use arrow::datatypes::{DataType, Date32Type, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, Datelike, Days, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_datafusion_err, plan_err};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, ScalarUDF, binary_expr, lit};

use super::kernel::Marker;
use super::{Kernel, convert, interval, time_format};
use crate::type_name;

pub(crate) const TIMEZONE: &str = "timezone";

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;

pub(super) fn instant_type() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub(super) fn local_type() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, None)
}

fn is_local(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, None))
}

/// The timestamp type that a function reads a value of this type as. `None` for a timestamp in a zone other than UTC,
/// and for a type that is not a time.
fn as_timestamp(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Timestamp(_, None) => Some(local_type()),
        DataType::Timestamp(_, Some(zone)) => ["UTC", "+00:00"].contains(&&**zone).then(instant_type),
        other => (other.is_string() || matches!(other, DataType::Date32 | DataType::Null)).then(instant_type),
    }
}

pub(super) fn timezone_marker() -> ScalarUDF {
    Marker::function(TIMEZONE, 2, |types| if is_local(&types[1]) { instant_type() } else { local_type() })
}

/// Casts to microseconds the result of a function, such as `now()`, that uses another unit. Our own kernels never do.
pub(super) fn in_microseconds(node: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_call =
        matches!(&node, Expr::ScalarFunction(call) if !call.func.inner().is::<Kernel>() && call.name() != "arrow_cast");
    if !is_call && !matches!(node, Expr::Cast(_)) {
        return Ok(node);
    }
    match node.get_type(schema)? {
        DataType::Timestamp(unit, zone) if unit != TimeUnit::Microsecond => {
            Ok(datafusion::logical_expr::cast(node, DataType::Timestamp(TimeUnit::Microsecond, zone)))
        }
        _ => Ok(node),
    }
}

/// Undoes [`in_microseconds`] for a value that is about to be cast to a number, so that
/// `to_timestamp_millis(n)::bigint` gives `n` again, and not a count of microseconds.
pub(super) fn in_own_unit(value: Expr) -> Expr {
    match value {
        Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Timestamp(..)) => *cast.expr,
        other => other,
    }
}

/// Binds an operator with a date, a time or a span on some side.
pub(super) fn arithmetic(binary: BinaryExpr, types: &[DataType; 2], schema: &DFSchema) -> Result<Expr> {
    let BinaryExpr { left, op, right } = binary;
    let left = *left;
    let right = *right;
    Ok(match (&types[0], op, &types[1]) {
        (DataType::Date32, Operator::Plus, DataType::Time32(_) | DataType::Time64(_)) => at_time_of_day(left, right),
        (DataType::Time32(_) | DataType::Time64(_), Operator::Plus, DataType::Date32) => at_time_of_day(right, left),
        (DataType::Date32, Operator::Minus, DataType::Date32) => days_between(left, right),
        (_, Operator::Minus, _) if let Some(common) = super::operands::common_type(types) => {
            binary_expr(convert(left, &common, schema)?, op, convert(right, &common, schema)?)
        }
        (one, _, other) if interval::is_span(one) && interval::is_span(other) && one != other => {
            binary_expr(interval::as_interval(left), op, interval::as_interval(right))
        }
        _ => binary_expr(left, op, right),
    })
}

/// DataFusion can subtract dates too, but its estimate of how many rows pass a condition on the difference fails.
fn days_between(later: Expr, earlier: Expr) -> Expr {
    let subtract = |dates: &[ArrayRef]| {
        let later = dates[0].as_primitive::<Date32Type>();
        let earlier = dates[1].as_primitive::<Date32Type>();
        let days: Int64Array = binary(later, earlier, |later, earlier| i64::from(later) - i64::from(earlier))?;
        Ok(Arc::new(days) as _)
    };
    Kernel::on_arrays("days_between", DataType::Int64, subtract)
        .for_operators(&[Operator::Minus])
        .call(vec![later, earlier])
}

fn at_time_of_day(date: Expr, time: Expr) -> Expr {
    let add = |parts: &[ArrayRef]| {
        let days = cast(&parts[0], &local_type())?;
        let times = cast(&parts[1], &DataType::Time64(TimeUnit::Microsecond))?;
        let sums: TimestampMicrosecondArray =
            binary(micros(&days), times.as_primitive::<Time64MicrosecondType>(), i64::saturating_add)?;
        Ok(Arc::new(sums) as _)
    };
    Kernel::on_arrays("date_and_time", local_type(), add).for_operators(&[Operator::Plus]).call(vec![date, time])
}

/// Binds a call of a date or time function. Returns other calls unchanged.
pub(super) fn bind_call(mut call: ScalarFunction, schema: &DFSchema) -> Result<Expr> {
    let type_of = |argument: &Expr| argument.get_type(schema);
    let func = Arc::clone(&call.func);
    match (func.name(), call.args.as_mut_slice()) {
        (TIMEZONE, [zone, time]) => return at_time_zone(std::mem::take(zone), std::mem::take(time), schema),
        ("date_trunc", [unit, time])
            if let (Some(unit), Some(result)) = (text(unit), as_timestamp(&type_of(time)?)) =>
        {
            let unit = unit.to_lowercase();
            let truncate = truncation(&unit)?;
            let time = convert(std::mem::take(time), &result, schema)?;
            return Ok(map_times(format!("date_trunc {unit}"), result, truncate).call(vec![time]));
        }
        ("date_bin", [stride, time, origin @ ..])
            if let (Some(stride), Some(result)) = (stride_in_micros(stride), as_timestamp(&type_of(time)?)) =>
        {
            let origin = origin.first().cloned().unwrap_or(lit("1970-01-01"));
            let times = [std::mem::take(time), origin].map(|time| convert(time, &result, schema));
            return Ok(bins(stride, result).call(times.into_iter().collect::<Result<_>>()?));
        }
        ("date_part", [_, span]) if matches!(type_of(span)?, DataType::Duration(_)) => {
            *span = interval::as_interval(std::mem::take(span));
        }
        ("date_part", [_, time]) if type_of(time)?.is_string() => {
            *time = convert(std::mem::take(time), &instant_type(), schema)?
        }
        ("to_timestamp", [time]) => return convert(std::mem::take(time), &instant_type(), schema),
        (name @ ("to_timestamp" | "to_date"), [written, pattern])
            if let Some(pattern) = text(pattern).filter(|pattern| !pattern.contains('%')) =>
        {
            let time = time_format::parse(std::mem::take(written), pattern)?;
            let result = if name == "to_date" { DataType::Date32 } else { instant_type() };
            return convert(time, &result, schema);
        }
        ("to_char", [time, pattern]) => {
            if let Some(time) = to_char_argument(time, text(pattern), schema)? {
                return Ok(time_format::to_char(time, std::mem::take(pattern)));
            }
        }
        _ => {}
    }
    Ok(Expr::ScalarFunction(call))
}

/// The timestamp that our own `to_char` takes. `None` where DataFusion's is right.
fn to_char_argument(time: &Expr, pattern: Option<&str>, schema: &DFSchema) -> Result<Option<Expr>> {
    let data_type = time.get_type(schema)?;
    let writes_zone = |pattern: &str| ["%z", "%:z", "%Z", "TZ"].iter().any(|zone| pattern.contains(zone));
    if is_local(&data_type) && pattern.is_some_and(writes_zone) {
        return plan_err!("a local time has no zone for `to_char` to write; put the zone's name in the pattern");
    }
    if pattern.is_some_and(|pattern| pattern.contains('%') || ["pretty", "ISO8601"].contains(&pattern)) {
        return Ok(None);
    }
    match as_timestamp(&data_type) {
        Some(timestamp) => convert(time.clone(), &timestamp, schema).map(Some),
        None if matches!(data_type, DataType::Time32(_) | DataType::Time64(_)) => {
            Ok(Some(at_time_of_day(lit(ScalarValue::Date32(Some(0))), time.clone())))
        }
        None if pattern.is_none() => Ok(None),
        None => plan_err!(
            "`to_char` cannot write this {} by that pattern; use `extract`, or a pattern with `%`",
            type_name(&data_type)
        ),
    }
}

pub(super) fn text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

pub(super) fn micros(times: &dyn Array) -> &TimestampMicrosecondArray {
    times.as_primitive::<TimestampMicrosecondType>()
}

pub(super) fn calendar_time(micros: i64) -> Result<NaiveDateTime> {
    DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc()).ok_or_else(out_of_range)
}

fn out_of_range() -> datafusion::common::DataFusionError {
    exec_datafusion_err!("a time is too far in the past or the future")
}

fn map_times(name: String, result: DataType, change: impl Fn(i64) -> Option<i64> + Send + Sync + 'static) -> Kernel {
    Kernel::on_arrays(name, result, move |times| {
        let changed: TimestampMicrosecondArray =
            micros(&times[0]).try_unary(|time| change(time).ok_or_else(out_of_range))?;
        Ok(Arc::new(changed.with_data_type(times[0].data_type().clone())))
    })
}

fn truncation(unit: &str) -> Result<Box<dyn Fn(i64) -> Option<i64> + Send + Sync>> {
    let fixed = |step: i64| -> Box<dyn Fn(i64) -> Option<i64> + Send + Sync> {
        Box::new(move |time| time.checked_sub(time.rem_euclid(step)))
    };
    let first_day: fn(NaiveDate) -> Option<NaiveDate> = match unit.strip_suffix('s').unwrap_or(unit) {
        "microsecond" => return Ok(fixed(1)),
        "millisecond" => return Ok(fixed(1000)),
        "second" => return Ok(fixed(SECOND)),
        "minute" => return Ok(fixed(60 * SECOND)),
        "hour" => return Ok(fixed(3600 * SECOND)),
        "day" => return Ok(fixed(DAY)),
        "week" => |day| day.checked_sub_days(Days::new(day.weekday().num_days_from_monday().into())),
        "month" => |day| day.with_day(1),
        "quarter" => |day| NaiveDate::from_ymd_opt(day.year(), day.month0() / 3 * 3 + 1, 1),
        "year" => |day| NaiveDate::from_ymd_opt(day.year(), 1, 1),
        "decade" => |day| NaiveDate::from_ymd_opt(day.year() / 10 * 10, 1, 1),
        "century" => |day| NaiveDate::from_ymd_opt((day.year() - 1) / 100 * 100 + 1, 1, 1),
        _ => {
            return plan_err!(
                "`date_trunc` has no unit `{unit}`; it has, among others, second, minute, hour, day, week, month, quarter and year"
            );
        }
    };
    Ok(Box::new(move |time| {
        let day = first_day(calendar_time(time).ok()?.date())?;
        Some(day.and_time(NaiveTime::MIN).and_utc().timestamp_micros())
    }))
}

/// `None` for a stride of months, which have no fixed length.
fn stride_in_micros(stride: &Expr) -> Option<i64> {
    let stride = match text(stride) {
        Some(written) => arrow::compute::kernels::cast_utils::parse_interval_month_day_nano(written).ok()?,
        None => interval::literal(stride)?,
    };
    let micros = i64::from(stride.days).checked_mul(DAY)?.checked_add(stride.nanoseconds / 1000)?;
    (stride.months == 0 && micros > 0).then_some(micros)
}

fn bins(stride: i64, result: DataType) -> Kernel {
    Kernel::on_arrays(format!("date_bin {stride}"), result, move |times| {
        let start = |time: i64, origin: i64| time.saturating_sub(time.saturating_sub(origin).rem_euclid(stride));
        let starts: TimestampMicrosecondArray = binary(micros(&times[0]), micros(&times[1]), start)?;
        Ok(Arc::new(starts.with_data_type(times[0].data_type().clone())))
    })
}

fn at_time_zone(zone: Expr, time: Expr, schema: &DFSchema) -> Result<Expr> {
    let data_type = time.get_type(schema)?;
    if !matches!(data_type, DataType::Timestamp(..)) && as_timestamp(&data_type).is_none() {
        return plan_err!("AT TIME ZONE takes a timestamp, and not {}", type_name(&data_type));
    }
    // In Postgres, `day + interval '1 day'` is a local time. Here it stays a date, but is converted as a local time.
    let is_interval = |side: &Expr| interval::literal(side).is_some();
    let is_shifted_date = matches!(&time, Expr::BinaryExpr(sum) if is_interval(&sum.left) || is_interval(&sum.right));
    let is_local = is_local(&data_type) || (data_type == DataType::Date32 && is_shifted_date);
    let (from, to) = if is_local { (local_type(), instant_type()) } else { (instant_type(), local_type()) };
    if let Some(name) = text(&zone) {
        Zone::named(name)?;
    }
    let result = to.clone();
    let shift = move |arguments: &[ArrayRef]| {
        let mut cached_zone = None::<(&str, Zone)>;
        let mut shift_one = |name, time: i64| {
            let zone = match cached_zone {
                Some((cached_name, zone)) if cached_name == name => zone,
                _ => cached_zone.insert((name, Zone::named(name)?)).1,
            };
            let clock = calendar_time(time)?;
            let seconds = if is_local { -zone.offset_of_local(clock) } else { zone.offset_at(clock) };
            Ok(time + i64::from(seconds) * SECOND)
        };
        let pairs = arguments[0].as_string::<i32>().iter().zip(micros(&arguments[1]));
        let shifted = pairs.map(|(name, time)| name.zip(time).map(|(name, time)| shift_one(name, time)).transpose());
        Ok(Arc::new(shifted.collect::<Result<TimestampMicrosecondArray>>()?.with_data_type(result.clone())) as _)
    };
    Ok(Kernel::on_arrays(TIMEZONE, to, shift)
        .call(vec![convert(zone, &DataType::Utf8, schema)?, convert(time, &from, schema)?]))
}

#[derive(Clone, Copy)]
enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

impl Zone {
    fn named(name: &str) -> Result<Self> {
        let in_any_case = || TZ_VARIANTS.iter().copied().find(|zone| zone.name().eq_ignore_ascii_case(name));
        if let Some(zone) = name.parse().ok().or_else(in_any_case) {
            return Ok(Self::Named(zone));
        }
        let offset = name.parse().or_else(|_| format!("{name}:00").parse());
        offset.map(Self::Fixed).map_err(|_| {
            let regions = TZ_VARIANTS.iter().map(|zone| zone.name()).filter(|zone| zone.contains('/'));
            let distance = |zone: &&str| strsim::levenshtein(name, zone);
            let closest = regions.min_by_key(distance).filter(|zone| distance(zone) <= 2);
            exec_datafusion_err!(
                "`{name}` is not a time zone; use an IANA name, such as {}",
                closest.unwrap_or("America/Los_Angeles")
            )
        })
    }

    /// The zone's offset at that instant, in seconds east of UTC.
    fn offset_at(self, instant: NaiveDateTime) -> i32 {
        match self {
            Self::Named(zone) => zone.offset_from_utc_datetime(&instant).fix().local_minus_utc(),
            Self::Fixed(offset) => offset.local_minus_utc(),
        }
    }

    /// The zone's offset at a local time. As in Postgres, a time that a clock change repeats has the offset after the
    /// change, and a time that it skips has the offset before the change.
    fn offset_of_local(self, local: NaiveDateTime) -> i32 {
        match self {
            Self::Named(zone) if let Some(offset) = zone.offset_from_local_datetime(&local).latest() => {
                offset.fix().local_minus_utc()
            }
            _ => self.offset_at(local.checked_sub_days(Days::new(1)).unwrap_or(local)),
        }
    }
}
