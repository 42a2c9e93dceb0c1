//! `anomaly`: from final results to alerts. When a result is amended, those that were compared with it are judged again,
//! so in the end the alerts do not depend on the order of the rows.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use arrow::array::RecordBatch;
use serde::{Deserialize, Serialize};
use tidemark_plan::{Alert, Anomaly};
use tidemark_schema::columns;
use tidemark_state::Entry;
use tidemark_types::{RowsBuilder, Timestamp, Value, View};

use crate::WindowError;
use crate::by::{decode_by, encode_by};
use crate::output_builder::{GroupId, Output};
use crate::round::Round;
use crate::state::{HISTORY, split_time_last, time_last};

/// A final result.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Point {
    end: Timestamp,
    value: f64,
    has_alert: bool,
}

/// For one key, by window start: its end and value, or `None` where it no longer has any.
type News = BTreeMap<Timestamp, Option<(Timestamp, f64)>>;

struct Judge<'a, 'r> {
    rule: &'a Anomaly,
    round: &'a mut Round<'r>,
    alerts: RowsBuilder,
    withdrawn: Vec<GroupId>,
}

pub(crate) fn judge(
    rule: &Anomaly,
    results: &RecordBatch,
    deleted: &[GroupId],
    round: &mut Round<'_>,
) -> Result<Output, WindowError> {
    let mut all = BTreeMap::<_, News>::new();
    deleted.iter().for_each(|(by, start)| _ = all.entry(by.clone()).or_default().insert(*start, None));
    let (keys, views) = (round.window.by.len(), View::all(results)?);
    let (values, finals) = (View::named(results, &rule.column.name)?, View::named(results, columns::FINAL)?);
    for row in (0..results.num_rows()).filter(|row| finals.get(*row) == Value::Bool(true)) {
        let by = encode_by(views[..keys].iter().map(|view| view.get(row)), Vec::new())?;
        let [start, end] = [keys, keys + 1].map(|column| views[column].get(row).instant().unwrap_or(Timestamp::MIN));
        all.entry(by).or_default().insert(start, values.get(row).float(rule.column.ty).map(|value| (end, value)));
    }
    let mut judge = Judge { rule, round, alerts: RowsBuilder::new(&rule.table.columns), withdrawn: Vec::new() };
    all.iter().try_for_each(|(by, news)| judge.key(by, news))?;
    Output::of_groups(&rule.table, &judge.withdrawn, judge.alerts.finish()?)
}

impl Judge<'_, '_> {
    fn key(&mut self, by: &[u8], news: &News) -> Result<(), WindowError> {
        let mut series: BTreeMap<_, _> =
            self.around(by, news)?.into_iter().map(|(start, point)| (start, Some(point))).collect();
        news.keys().for_each(|start| _ = series.entry(*start).or_default());
        // How many more of the results to come have a change in their history.
        let (mut earlier, mut affected) = (Vec::new(), 0_usize);
        for (start, before) in series {
            let was = before.map(|point| (point.end, point.value));
            let (now, had_alert) =
                (news.get(&start).copied().unwrap_or(was), before.is_some_and(|point| point.has_alert));
            if now != was || affected > 0 {
                let alert = now.and_then(|(end, value)| Some((end, value, self.rule.judge(value, &earlier)?)));
                match alert {
                    Some((end, value, alert)) => self.raise(by, [start, end], value, alert)?,
                    None => self.withdrawn.extend(had_alert.then(|| (by.to_vec(), start))),
                }
                if now != was || alert.is_some() != had_alert {
                    let point =
                        now.map(|(end, value)| postcard::to_stdvec(&Point { end, value, has_alert: alert.is_some() }));
                    self.round.state.push(Entry { key: time_last(HISTORY, by, start), value: point.transpose()? });
                }
            }
            affected = if now == was { affected.saturating_sub(now.is_some().into()) } else { self.rule.history };
            earlier.extend(now.map(|(_, value)| value));
        }
        Ok(())
    }

    fn raise(&mut self, by: &[u8], times: [Timestamp; 2], value: f64, alert: Alert) -> Result<(), WindowError> {
        let Alert { expected, deviation, score } = alert;
        let figures =
            [Some(value), Some(expected), Some(deviation), score].map(|it| it.map_or(Value::Null, Value::Float));
        let row = decode_by(by)?.into_iter().chain(times.map(Value::Timestamp)).chain(figures);
        Ok(self.alerts.push(row.chain([Value::Int(self.round.revision())]))?)
    }

    /// The stored results from one history before the news to one after. Those that no history will need are removed.
    fn around(&mut self, by: &[u8], news: &News) -> Result<BTreeMap<Timestamp, Point>, WindowError> {
        let (Some((&first, _)), Some((&last, _))) = (news.first_key_value(), news.last_key_value()) else {
            return Ok(BTreeMap::new());
        };
        let (history, round) = (self.rule.history, &mut *self.round);
        let [least, from, beyond] = [Timestamp::MIN, first, Timestamp::MAX].map(|time| time_last(HISTORY, by, time));
        let (mut points, mut settled, mut after) = (BTreeMap::new(), 0, 0);
        let go_on =
            |more: bool| Ok::<_, WindowError>(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) });
        round.stored.scan_back(&least, &from, |key, value| {
            let point: Point = postcard::from_bytes(value)?;
            settled += usize::from(round.is_out_of_reach(point.end));
            if settled > history {
                round.remove(key);
            } else if points.len() < history {
                points.insert(split_time_last(key)?.1, point);
            }
            go_on(points.len() < history || round.window.ever_seals())
        })?;
        round.stored.scan(&from, |key, value| {
            if *key >= *beyond {
                return go_on(false);
            }
            let (_, start) = split_time_last(key)?;
            points.insert(start, postcard::from_bytes(value)?);
            after += usize::from(start > last);
            go_on(after < history)
        })?;
        Ok(points)
    }
}
