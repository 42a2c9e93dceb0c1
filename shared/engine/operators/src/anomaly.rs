//! `anomaly`: takes final results and gives alerts. When a result is amended, the results that were compared with it
//! are judged again, so in the end the alerts do not depend on the order of the rows.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use arrow::array::RecordBatch;
use serde::{Deserialize, Serialize};
use tidemark_plan::{Alert, Anomaly};
use tidemark_schema::columns;
use tidemark_state::Entry;
use tidemark_types::{ColumnView, RowsBuilder, Timestamp, Value};

use crate::WindowError;
use crate::flush_context::FlushContext;
use crate::group_key::{decode_key, encode_key};
use crate::output_builder::{GroupId, Output};
use crate::state::{HISTORY, split_time_last, time_last};

/// A final result.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Point {
    end: Timestamp,
    value: f64,
    has_alert: bool,
}

/// The changed results of one key, by window start: the end and the value, or `None` where there no longer is a result.
type SeriesChanges = BTreeMap<Timestamp, Option<(Timestamp, f64)>>;

struct AnomalyDetector<'a, 'r> {
    rule: &'a Anomaly,
    context: &'a mut FlushContext<'r>,
    alerts: RowsBuilder,
    withdrawn: Vec<GroupId>,
}

/// Returns the alerts that one flush's results and deletions raise, change or withdraw.
pub(crate) fn detect(
    rule: &Anomaly,
    results: &RecordBatch,
    deleted: &[GroupId],
    context: &mut FlushContext<'_>,
) -> Result<Output, WindowError> {
    let mut changes_by_key = BTreeMap::<_, SeriesChanges>::new();
    for (by, start) in deleted {
        changes_by_key.entry(by.clone()).or_default().insert(*start, None);
    }
    let key_columns = context.window.by.len();
    let views = ColumnView::all(results)?;
    let values = ColumnView::named(results, &rule.column.name)?;
    let finals = ColumnView::named(results, columns::FINAL)?;
    for row in (0..results.num_rows()).filter(|row| finals.get(*row) == Value::Bool(true)) {
        let by = encode_key(views[..key_columns].iter().map(|view| view.get(row)), Vec::new())?;
        let time_in = |column: usize| views[column].get(row).instant().unwrap_or(Timestamp::MIN);
        let start = time_in(key_columns);
        let end = time_in(key_columns + 1);
        let result = values.get(row).float(rule.column.ty).map(|value| (end, value));
        changes_by_key.entry(by).or_default().insert(start, result);
    }
    let alerts = RowsBuilder::new(&rule.table.columns);
    let mut detector = AnomalyDetector { rule, context, alerts, withdrawn: Vec::new() };
    for (by, changes) in &changes_by_key {
        detector.judge_series(by, changes)?;
    }
    Output::of_groups(&rule.table, &detector.withdrawn, detector.alerts.finish()?)
}

impl AnomalyDetector<'_, '_> {
    /// Judges the changed results of one key, and the later results that have one of them in their history.
    fn judge_series(&mut self, by: &[u8], changes: &SeriesChanges) -> Result<(), WindowError> {
        let stored = self.load_around(by, changes)?;
        let mut series: BTreeMap<_, _> = stored.into_iter().map(|(start, point)| (start, Some(point))).collect();
        for start in changes.keys() {
            series.entry(*start).or_default();
        }
        let mut earlier = Vec::new();
        // How many more of the results to come have a change in their history.
        let mut affected = 0_usize;
        for (start, before) in series {
            let old = before.map(|point| (point.end, point.value));
            let new = changes.get(&start).copied().unwrap_or(old);
            let has_changed = new != old;
            if has_changed || affected > 0 {
                let had_alert = before.is_some_and(|point| point.has_alert);
                let mut has_alert = false;
                if let Some((end, value)) = new
                    && let Some(alert) = self.rule.judge(value, &earlier)
                {
                    has_alert = true;
                    self.raise(by, start, end, value, alert)?;
                } else if had_alert {
                    self.withdrawn.push((by.to_vec(), start));
                }
                if has_changed || has_alert != had_alert {
                    self.save(by, start, new.map(|(end, value)| Point { end, value, has_alert }))?;
                }
            }
            if has_changed {
                affected = self.rule.history;
            } else if new.is_some() {
                affected = affected.saturating_sub(1);
            }
            if let Some((_, value)) = new {
                earlier.push(value);
            }
        }
        Ok(())
    }

    fn raise(
        &mut self,
        by: &[u8],
        start: Timestamp,
        end: Timestamp,
        value: f64,
        alert: Alert,
    ) -> Result<(), WindowError> {
        let Alert { expected, deviation, score } = alert;
        let times = [start, end].map(Value::Timestamp);
        let figures = [Some(value), Some(expected), Some(deviation), score];
        let figures = figures.map(|figure| figure.map_or(Value::Null, Value::Float));
        let row = decode_key(by)?.into_iter().chain(times).chain(figures);
        Ok(self.alerts.push(row.chain([Value::Int(self.context.revision())]))?)
    }

    /// Stores a result in the key's history or, with `None`, removes it.
    fn save(&mut self, by: &[u8], start: Timestamp, point: Option<Point>) -> Result<(), WindowError> {
        let value = point.as_ref().map(postcard::to_stdvec).transpose()?;
        self.context.state.push(Entry { key: time_last(HISTORY, by, start), value });
        Ok(())
    }

    /// Loads the stored results from one history before the changes to one history after them. Removes the results that
    /// no history will need again.
    fn load_around(&mut self, by: &[u8], changes: &SeriesChanges) -> Result<BTreeMap<Timestamp, Point>, WindowError> {
        let (Some((&first, _)), Some((&last, _))) = (changes.first_key_value(), changes.last_key_value()) else {
            return Ok(BTreeMap::new());
        };
        let history = self.rule.history;
        let context = &mut *self.context;
        let [least, from, beyond] = [Timestamp::MIN, first, Timestamp::MAX].map(|time| time_last(HISTORY, by, time));
        let mut points = BTreeMap::new();
        let mut expired = 0;
        let mut after = 0;
        let continue_if =
            |more: bool| Ok::<_, WindowError>(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) });
        context.stored.scan_back(&least, &from, |key, value| {
            let point: Point = postcard::from_bytes(value)?;
            expired += usize::from(context.is_expired(point.end));
            if expired > history {
                context.remove(key);
            } else if points.len() < history {
                points.insert(split_time_last(key)?.1, point);
            }
            continue_if(points.len() < history || context.window.can_refuse_late_rows())
        })?;
        context.stored.scan(&from, |key, value| {
            if *key >= *beyond {
                return continue_if(false);
            }
            let (_, start) = split_time_last(key)?;
            points.insert(start, postcard::from_bytes(value)?);
            after += usize::from(start > last);
            continue_if(after < history)
        })?;
        Ok(points)
    }
}
