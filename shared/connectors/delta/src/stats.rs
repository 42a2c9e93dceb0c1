//! The statistics that a Delta log keeps for each file. Readers skip files by them, and the catalog sums them up.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::{Decimal128Type, DecimalType};
use arrow::error::ArrowError;
use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use tidemark_schema::Interval;
use tidemark_types::{Column, ColumnView, Span, Timestamp, Type, Value};

use crate::DataFile;
use crate::key_range::KeyRange;

const MAX_TEXT_BYTES: usize = 64;

/// The statistics of one file, as the log stores them.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Stats {
    num_records: i64,
    min_values: Map<String, Json>,
    max_values: Map<String, Json>,
    null_count: Map<String, Json>,
    /// Bounds by which no file may be skipped: of texts that are cut short, and of decimals, which readers round.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    other_bounds: BTreeMap<String, [Json; 2]>,
    /// The null counts of list columns, which are kept out of `null_count`.
    #[serde(skip_serializing_if = "Map::is_empty")]
    null_lists: Map<String, Json>,
    /// In a table with revisions, the keys that belong in this file.
    #[serde(skip_serializing_if = "Option::is_none")]
    key_range: Option<KeyRange>,
}

/// Collects the statistics of one file.
pub(crate) struct StatsCollector<'a> {
    rows: i64,
    columns: Vec<ColumnCollector<'a>>,
    key_range: Option<KeyRange>,
}

struct ColumnCollector<'a> {
    column: &'a Column,
    /// The least and the greatest value so far.
    bounds: Option<[Value<'static>; 2]>,
    nulls: usize,
}

/// The statistics of one column over some files. Times are rounded outwards to milliseconds, and texts cut to 64 bytes.
#[derive(Debug, Default, Serialize)]
pub struct ColumnStats {
    pub min: Option<Json>,
    pub max: Option<Json>,
    pub nulls: i64,
}

impl<'a> StatsCollector<'a> {
    pub fn new(columns: &'a [Column], key_range: Option<KeyRange>) -> Self {
        let columns = columns.iter().map(|column| ColumnCollector { column, bounds: None, nulls: 0 });
        Self { rows: 0, columns: columns.collect(), key_range }
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<(), ArrowError> {
        self.rows += rows.num_rows() as i64;
        for (ColumnCollector { bounds, nulls, .. }, values) in self.columns.iter_mut().zip(rows.columns()) {
            *nulls += values.null_count();
            let Some(batch_bounds) = ColumnView::new(values)?.bounds() else { continue };
            let [low, high] = batch_bounds.map(Value::into_owned);
            *bounds = Some(match bounds.take() {
                Some([min, max]) => {
                    let min = if low < min { low } else { min };
                    let max = if high > max { high } else { max };
                    [min, max]
                }
                None => [low, high],
            });
        }
        Ok(())
    }

    pub fn rows(&self) -> i64 {
        self.rows
    }

    /// Returns the statistics as JSON for the log.
    pub fn finish(self) -> String {
        let mut stats = Stats { num_records: self.rows, key_range: self.key_range, ..Stats::default() };
        for ColumnCollector { column, bounds, nulls } in self.columns {
            let Column { name, ty, .. } = column;
            let counts = if *ty == Type::List { &mut stats.null_lists } else { &mut stats.null_count };
            counts.insert(name.clone(), nulls.into());
            let Some([low, high]) = bounds else { continue };
            let high = match high {
                Value::Timestamp(time) => Value::Timestamp(time + ALMOST_A_MILLISECOND),
                other => other,
            };
            let is_safe = is_safe_to_skip_by(&low) && is_safe_to_skip_by(&high);
            let [low, high] = [low, high].map(|bound| as_json(&bound, *ty));
            if is_safe {
                stats.min_values.insert(name.clone(), low);
                stats.max_values.insert(name.clone(), high);
            } else {
                stats.other_bounds.insert(name.clone(), [low, high]);
            }
        }
        serde_json::json!(stats).to_string()
    }
}

/// Returns the range of keys in a file's statistics, if they have one.
pub(crate) fn key_range_in(stats: &str) -> Option<KeyRange> {
    serde_json::from_str::<Stats>(stats).ok()?.key_range
}

/// The log has milliseconds, so an upper bound is rounded up.
const ALMOST_A_MILLISECOND: Span = Span::from_micros(999);

/// Whether the log can hold this bound so exactly that a reader may skip the file by it.
fn is_safe_to_skip_by(bound: &Value<'_>) -> bool {
    match bound {
        Value::Text(text) => text.len() <= MAX_TEXT_BYTES,
        // Past the year 9999 readers could not parse it.
        Value::Timestamp(time) => time.is_storable(),
        _ => matches!(bound, Value::Int(_) | Value::Float(_) | Value::Date(_)),
    }
}

fn as_json(bound: &Value<'_>, ty: Type) -> Json {
    match (bound, ty) {
        (Value::Text(text), _) => text[..text.floor_char_boundary(MAX_TEXT_BYTES)].into(),
        (Value::Int(int), _) => (*int).into(),
        (Value::Float(float), _) => (*float).into(),
        (Value::Bool(truth), _) => (*truth).into(),
        (Value::Decimal(unscaled), Type::Decimal { precision, scale }) => {
            Decimal128Type::format_decimal(*unscaled, precision, scale.cast_signed()).into()
        }
        (Value::Date(days), _) => Timestamp::from_days(*days).utc().date_naive().to_string().into(),
        (Value::Timestamp(time), _) => time.utc().to_rfc3339_opts(SecondsFormat::Millis, true).into(),
        _ => Json::Null,
    }
}

/// Orders two bounds of a column of type `ty`, as [`as_json`] wrote them.
fn compare(ty: Type, one: &Json, other: &Json) -> Ordering {
    let unscaled = |bound: &Json| bound.as_str()?.replace('.', "").parse::<i128>().ok();
    match ty {
        Type::Int => one.as_i64().cmp(&other.as_i64()),
        Type::Float => one.as_f64().partial_cmp(&other.as_f64()).unwrap_or(Ordering::Equal),
        Type::Decimal { .. } => unscaled(one).cmp(&unscaled(other)),
        Type::Bool => one.as_bool().cmp(&other.as_bool()),
        _ => one.as_str().cmp(&other.as_str()),
    }
}

impl ColumnStats {
    /// Returns the statistics of each column over `files`, by the column's name.
    pub fn of<'a>(columns: &[Column], files: impl IntoIterator<Item = &'a DataFile>) -> BTreeMap<String, Self> {
        let mut totals: Vec<_> = columns.iter().map(|_| Self::default()).collect();
        for file in files {
            let mut stats: Stats = serde_json::from_str(&file.stats).unwrap_or_default();
            for (Column { name, ty, .. }, total) in columns.iter().zip(&mut totals) {
                // A file from before the column was added has only nulls there.
                let nulls = stats.null_count.get(name).or(stats.null_lists.get(name)).and_then(Json::as_i64);
                total.nulls += nulls.unwrap_or(file.rows);
                let exact = stats.min_values.swap_remove(name).zip(stats.max_values.swap_remove(name));
                let Some([low, high]) = exact.map(Into::into).or(stats.other_bounds.remove(name)) else { continue };
                total.min = total.min.take().into_iter().chain([low]).min_by(|one, other| compare(*ty, one, other));
                total.max = total.max.take().into_iter().chain([high]).max_by(|one, other| compare(*ty, one, other));
            }
        }
        columns.iter().map(|column| column.name.clone()).zip(totals).collect()
    }

    /// Returns an interval that has all the values of a column of timestamps or dates. For dates it has a margin of a
    /// day at each end, because a date may be that of any zone.
    pub fn times(&self) -> Option<Interval> {
        let instant = |bound: &Option<Json>| {
            let text = bound.as_ref()?.as_str()?;
            let exact = DateTime::parse_from_rfc3339(text).map(|time| (time.to_utc(), Span::ZERO));
            let day = |day: NaiveDate| (day.and_time(NaiveTime::MIN).and_utc(), Span::days(1));
            let (time, margin) = exact.or_else(|_| text.parse().map(day)).ok()?;
            Some((Timestamp::from_micros(time.timestamp_micros()), margin))
        };
        let (low, margin) = instant(&self.min)?;
        let (high, _) = instant(&self.max)?;
        Some(Interval { start: low - margin, end: high + margin + Span::TICK })
    }
}
