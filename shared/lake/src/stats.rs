//! The statistics that a Delta log keeps for each file, with which readers skip files.

use arrow::array::RecordBatch;
use arrow::compute::{max, max_string, min, min_string};
use arrow::error::ArrowError;
use chrono::SecondsFormat;
use serde_json::{Map, Value as Json, json};
use tidemark_values::{Timestamp, View};

/// A longer bound is left out, rather than cut short and made wrong.
const MAX_TEXT_BYTES: usize = 64;

pub(crate) fn delta_stats(rows: &RecordBatch) -> Result<String, ArrowError> {
    let (mut least, mut greatest, mut nulls) = (Map::new(), Map::new(), Map::new());
    for (field, column) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let view = View::new(column)?;
        if !matches!(view, View::List(_)) {
            nulls.insert(field.name().clone(), column.null_count().into());
        }
        if let Some((low, high)) = bounds(view) {
            least.insert(field.name().clone(), low);
            greatest.insert(field.name().clone(), high);
        }
    }
    Ok(json!({"numRecords": rows.num_rows(), "minValues": least, "maxValues": greatest, "nullCount": nulls})
        .to_string())
}

/// Decimals have none: readers parse these numbers as floats, and a rounded bound would skip a file wrongly.
fn bounds(view: View<'_>) -> Option<(Json, Json)> {
    let day = |days| Timestamp::from_days(days).utc().date_naive().to_string().into();
    let millis = |micros| Timestamp::from_micros(micros).utc().to_rfc3339_opts(SecondsFormat::Millis, true);
    match view {
        View::Int(ints) => Some((min(ints)?.into(), max(ints)?.into())),
        View::Float(floats) => Some((min(floats)?.into(), max(floats)?.into())),
        View::Date(dates) => Some((day(min(dates)?), day(max(dates)?))),
        View::Timestamp(times) => {
            // The log has milliseconds, so the upper bound is rounded up; past the year 9999 readers could not parse it.
            let high = Some(millis(max(times)? + 999)).filter(|high| !high.starts_with('+'))?;
            Some((millis(min(times)?).into(), high.into()))
        }
        View::Text(texts) => {
            let (low, high) = (min_string(texts)?, max_string(texts)?);
            (low.len().max(high.len()) <= MAX_TEXT_BYTES).then(|| (low.into(), high.into()))
        }
        View::Decimal(_) | View::Bool(_) | View::List(_) => None,
    }
}
