//! What a window should give, from the definitions alone.

use std::collections::{BTreeMap, BTreeSet};

use super::{Driver, Event, Input};

pub const DELAY: i64 = 20;
pub const SELECT: &str = "where: n IS DISTINCT FROM 13, select: {rows: count(*), known: count(n), total: sum(n), least: min(n), \
    most: max(x), mean: avg(n), weight: sum(x), big: 'count(*) FILTER (WHERE n > 0)', spread: stddev(x), wide: var_pop(n), \
    kinds: count(DISTINCT n), about: approx_distinct(n), opening: first(n), closing: last(x), span: max(n) - least, \
    top_n: 'approx_percentile(n, 1)'}";

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Hop { size: i64, every: i64 },
    Session(i64),
    Running,
}

/// The value of `by` as text, and the window's start and end.
pub type GroupId = (Option<String>, i64, i64);

pub type Groups = BTreeMap<GroupId, Vec<Event>>;

pub struct Case {
    pub shape: Shape,
    /// By the stream's key, or else by an expression that has nothing to do with it.
    pub by_key: bool,
    /// Is given how far the watermark is past the end of a row's first window.
    pub too_late: fn(i64) -> bool,
}

impl Shape {
    fn windows(self, second: i64) -> Vec<(i64, i64)> {
        match self {
            Self::Hop { size, every } => (second - size + 1..=second)
                .filter(|start| start % every == 0)
                .map(|start| (start, start + size))
                .collect(),
            Self::Session(gap) => vec![(second, second + gap)],
            Self::Running => vec![(0, 0)],
        }
    }
}

impl Case {
    /// The rows of each group, and the partitions and offsets of the rows that are too late.
    pub fn groups(&self, driver: &Driver) -> (Groups, Vec<(i64, i64)>) {
        let (mut groups, mut late) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (partition, task) in (0..).zip(&driver.tasks[..driver.partitions()]) {
            let (mut watermark, replaced) =
                (None, task.log.iter().rposition(|input| matches!(input, Input::Replacement)));
            for (offset, input) in task.log.iter().enumerate() {
                let Input::Row(event, source) = input else { continue };
                let (windows, before) = (self.shape.windows(event.second), watermark);
                watermark = watermark.max(Some(event.second - DELAY));
                if event.n == Some(13) || (*source == "folder" && Some(offset) < replaced) {
                    continue;
                }
                if before.is_some_and(|watermark| (self.too_late)(watermark - windows[0].1)) {
                    late.push((partition, offset as i64));
                    continue;
                }
                let by = if self.by_key { event.key.map(str::to_owned) } else { event.n.map(|n| n.to_string()) };
                windows
                    .into_iter()
                    .for_each(|(start, end)| groups.entry((by.clone(), start, end)).or_default().push(*event));
            }
        }
        (if matches!(self.shape, Shape::Session(_)) { joined(groups) } else { groups }, late)
    }
}

fn joined(groups: Groups) -> Groups {
    let mut sessions: Vec<(GroupId, Vec<Event>)> = Vec::new();
    for ((by, start, end), rows) in groups {
        match sessions.last_mut().filter(|((own, _, until), _)| *own == by && start < *until) {
            Some(((_, _, until), all)) => (*until, *all) = (end, [&all[..], &rows].concat()),
            None => sessions.push(((by, start, end), rows)),
        }
    }
    sessions.into_iter().collect()
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// `less` is 1 for a sample.
pub fn variance(values: &[f64], less: usize) -> Option<f64> {
    let mean = mean(values).filter(|_| values.len() > less)?;
    Some(values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() - less) as f64)
}

/// Those of [`SELECT`].
pub fn aggregates(rows: &[Event]) -> Vec<Option<f64>> {
    let timed = |value: fn(&Event) -> Option<f64>| {
        let mut pairs: Vec<_> = rows.iter().filter_map(|row| Some((row.second, value(row)?))).collect();
        pairs.sort_by(|one, other| one.partial_cmp(other).unwrap());
        pairs.into_iter().map(|(_, value)| value).collect::<Vec<_>>()
    };
    let (ns, xs) = (timed(|row| row.n.map(|n| n as f64)), timed(|row| row.x));
    let fold = |values: &[f64], step: fn(f64, f64) -> f64| values.iter().copied().reduce(step);
    let (least, most) = (fold(&ns, f64::min), fold(&ns, f64::max));
    let kinds = Some(rows.iter().filter_map(|row| row.n).collect::<BTreeSet<_>>().len() as f64);
    vec![
        Some(rows.len() as f64),
        Some(ns.len() as f64),
        fold(&ns, |a, b| a + b),
        least,
        fold(&xs, f64::max),
        mean(&ns),
        fold(&xs, |a, b| a + b),
        Some(ns.iter().filter(|n| **n > 0.0).count() as f64),
        variance(&xs, 1).map(f64::sqrt),
        variance(&ns, 0),
        kinds,
        kinds,
        ns.first().copied(),
        xs.last().copied(),
        most.zip(least).map(|(most, least)| most - least),
        most,
    ]
}
