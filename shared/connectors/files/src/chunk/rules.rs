//! Gives each parsed row a verdict, by the rules that concern a row as a whole:
//! `lookup`, `derive`, `where`, `checks`, primary key, event time and size.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::error::ArrowError;
use arrow::util::display::array_value_to_string;
use tidemark_expr::RowFailure;
use tidemark_plan::{Check, Derived, Lookup, OnMissing, Stream};
use tidemark_schema::{MissedKey, RejectCode, Unmatched, columns};
use tidemark_types::{ColumnView, Timestamp, Value, arrow_schema, conform, with_column};

use super::{Rejection, Verdict};
use crate::text::excerpt;
use crate::{Dimension, Enrichment};

/// A Postgres index entry holds about 2,700 bytes.
const MAX_KEY_BYTES: usize = 2000;
const MAX_DERIVED_BYTES: usize = 2 << 20;

pub(super) struct CheckedRows {
    pub rows: RecordBatch,
    pub verdicts: Vec<Verdict>,
    pub unmatched: BTreeMap<String, Unmatched>,
}

/// The keys that a lookup was given, and the rows whose key it did not find.
struct LookupMisses {
    keys: Vec<ArrayRef>,
    rows: Vec<usize>,
}

impl LookupMisses {
    fn key(&self, row: usize) -> Result<String, ArrowError> {
        let parts = self.keys.iter().map(|key| array_value_to_string(key, row)).collect::<Result<Vec<_>, _>>()?;
        Ok(excerpt(parts.join(", ").as_bytes()))
    }
}

/// Adds the copied and the derived columns to `rows` (fields and lineage), and gives each row its verdict.
pub(super) fn apply(
    stream: &Stream,
    enrichment: &Enrichment,
    mut rows: RecordBatch,
    arrived: Timestamp,
) -> Result<CheckedRows, ArrowError> {
    let mut verdicts = Verdicts((0..rows.num_rows()).map(|_| Verdict::Accepted).collect());
    let mut misses = Vec::new();
    for (index, lookup) in stream.lookups.iter().enumerate() {
        let missed;
        (rows, missed) = verdicts.look_up(lookup, enrichment.lookups.get(index), rows)?;
        misses.push((&lookup.from.name, missed));
    }
    for (name, definition) in &stream.derived {
        let values = match definition {
            Derived::Sql(expression) => {
                let derived = expression.evaluate(&rows)?;
                verdicts.reject_failures(derived.failures, Some(name), "could not be computed");
                derived.values
            }
            Derived::Predicted(learner, wanted) => match enrichment.classifiers.get(learner) {
                Some(classifier) => classifier.derive(wanted, &rows)?,
                None => new_null_array(&wanted.ty().arrow(), rows.num_rows()),
            },
        };
        rows = with_column(&rows, name, values)?;
    }
    if let Some(condition) = &stream.condition {
        let met = condition.evaluate(&rows)?;
        verdicts.reject_failures(met.failures, None, "`where` could not be computed");
        verdicts.filter(met.values.as_boolean().iter());
    }
    for Check { label, condition } in &stream.checks {
        let met = condition.evaluate(&rows)?;
        verdicts.reject_failures(met.failures, None, &format!("the check `{label}` could not be computed"));
        // As in SQL, a check that is null passes.
        for (row, _) in met.values.as_boolean().iter().enumerate().filter(|(_, met)| *met == Some(false)) {
            verdicts.reject(row, RejectCode::Check, None, None, format!("fails the check `{label}`"));
        }
    }
    if stream.table.has_primary_key {
        verdicts.check_primary_key(stream, &rows)?;
    }
    verdicts.check_times(stream, ColumnView::named(&rows, &stream.time)?, arrived);
    verdicts.check_length(&rows, stream.indexed.iter(), MAX_KEY_BYTES, "a key")?;
    verdicts.check_length(&rows, stream.derived.iter().map(|(name, _)| name), MAX_DERIVED_BYTES, "derived text")?;

    let unmatched = verdicts.unmatched(misses, ColumnView::named(&rows, columns::LINE)?)?;
    let rows = conform(&rows, &arrow_schema(stream.table.message_columns()))?;
    Ok(CheckedRows { rows, verdicts: verdicts.0, unmatched })
}

/// The verdict on each row so far.
struct Verdicts(Vec<Verdict>);

impl Verdicts {
    /// Rejects a row, unless it is already rejected or filtered out.
    fn reject(&mut self, row: usize, code: RejectCode, column: Option<&String>, value: Option<String>, reason: String) {
        if matches!(self.0[row], Verdict::Accepted) {
            self.0[row] = Verdict::Rejected(Box::new(Rejection { code, column: column.cloned(), value, reason }));
        }
    }

    fn reject_failures(&mut self, failures: Vec<RowFailure>, column: Option<&String>, what: &str) {
        for RowFailure { row, reason } in failures {
            self.reject(row, RejectCode::Expression, column, None, format!("{what}: {}", excerpt(reason.as_bytes())));
        }
    }

    /// Adds the columns that the lookup copies from `dimension`, the table that it looks in. Without a table, they are
    /// null and no row counts as a miss.
    fn look_up(
        &mut self,
        lookup: &Lookup,
        dimension: Option<&Dimension>,
        mut rows: RecordBatch,
    ) -> Result<(RecordBatch, LookupMisses), ArrowError> {
        let mut keys = Vec::new();
        for expression in &lookup.key {
            let key = expression.evaluate(&rows)?;
            let what = format!("the key for `{}` could not be computed", lookup.from.name);
            self.reject_failures(key.failures, None, &what);
            keys.push(key.values);
        }
        let views = keys.iter().map(|key| ColumnView::new(key)).collect::<Result<Vec<_>, _>>()?;
        let (columns, missing) = dimension.cloned().unwrap_or_default().find(lookup, &views, rows.num_rows())?;
        let column = lookup.key.iter().flat_map(|key| key.columns()).next().map(|column| &column.name);
        let misses = LookupMisses { keys, rows: if dimension.is_some() { missing } else { Vec::new() } };
        if lookup.on_missing == OnMissing::Reject {
            for &row in &misses.rows {
                let reason = format!("is not in `{}`", lookup.from.name);
                self.reject(row, RejectCode::Lookup, column, Some(misses.key(row)?), reason);
            }
        }
        for ((_, copied), values) in lookup.select.iter().zip(columns) {
            rows = with_column(&rows, &copied.name, values)?;
        }
        Ok((rows, misses))
    }

    /// The accepted rows that have a key which was not found, by the stream that was looked in.
    fn unmatched(
        &self,
        misses: Vec<(&String, LookupMisses)>,
        lines: ColumnView<'_>,
    ) -> Result<BTreeMap<String, Unmatched>, ArrowError> {
        let mut unmatched = BTreeMap::<_, Unmatched>::new();
        for (stream, misses) in misses {
            let has_key = |row: usize| misses.keys.iter().all(|key| key.is_valid(row));
            for &row in misses.rows.iter().filter(|row| matches!(self.0[**row], Verdict::Accepted) && has_key(**row)) {
                let found = unmatched.entry(stream.clone()).or_default();
                found.rows += 1;
                if let Value::Int(line) = lines.get(row)
                    && found.examples.len() < Unmatched::MAX_EXAMPLES
                {
                    found.examples.push(MissedKey { line: line.cast_unsigned(), key: misses.key(row)? });
                }
            }
        }
        Ok(unmatched)
    }

    /// Filters out the rows for which `where` is false or null. False even overrides a rejection by a lookup or a
    /// `derive`, so that `where: n > 0` guards `total / n`. Null does not, since it may be the result of that failure.
    fn filter(&mut self, met: impl Iterator<Item = Option<bool>>) {
        for (verdict, met) in self.0.iter_mut().zip(met) {
            if met == Some(false) || (met.is_none() && matches!(verdict, Verdict::Accepted)) {
                *verdict = Verdict::Filtered;
            }
        }
    }

    fn check_primary_key(&mut self, stream: &Stream, rows: &RecordBatch) -> Result<(), ArrowError> {
        for name in &stream.table.key {
            let values = ColumnView::named(rows, name)?;
            for row in (0..rows.num_rows()).filter(|row| values.get(*row).is_null()) {
                let reason = "is required, as the primary key".to_owned();
                self.reject(row, RejectCode::Required, Some(name), None, reason);
            }
        }
        Ok(())
    }

    fn check_times(&mut self, stream: &Stream, times: ColumnView<'_>, arrived: Timestamp) {
        let column = Some(&stream.time);
        for row in 0..self.0.len() {
            match times.get(row).instant() {
                None => {
                    self.reject(row, RejectCode::Required, column, None, "is required, as the event time".to_owned())
                }
                Some(time) if time > arrived + stream.max_future => {
                    let reason = format!(
                        "is more than {} in the future; check the sender's clock and the stream's `timezone`, or raise \
                         `max_future`",
                        stream.max_future
                    );
                    self.reject(row, RejectCode::Future, column, Some(time.to_string()), reason);
                }
                Some(_) => {}
            }
        }
    }

    /// Rejects the rows in which the named columns together have more than `limit` bytes of text.
    fn check_length<'a>(
        &mut self,
        rows: &RecordBatch,
        names: impl Iterator<Item = &'a String>,
        limit: usize,
        what: &str,
    ) -> Result<(), ArrowError> {
        let mut totals = Vec::new();
        for name in names {
            let view @ (ColumnView::Text(_) | ColumnView::List(_)) = ColumnView::named(rows, name)? else { continue };
            totals.resize(rows.num_rows(), 0);
            for (row, total) in totals.iter_mut().enumerate() {
                *total += match view.get(row) {
                    Value::Text(text) => text.len(),
                    Value::List(items) => items.iter().map(|item| 2 + item.as_ref().map_or(0, String::len)).sum(),
                    _ => 0,
                };
                if *total > limit {
                    let reason = format!("is too long: {what} may have {limit} bytes");
                    self.reject(row, RejectCode::TooLong, Some(name), None, reason);
                }
            }
        }
        Ok(())
    }
}
