//! From the groups that batch SQL gives to the rows that a window's tables should have.

use std::cmp::Ordering;

use arrow::array::RecordBatch;
use tidemark_plan::{Alert, Anomaly, Top, Window};
use tidemark_types::{Column, Type, Value, View, arrow_schema, conform};
use tidemark_workers::Failure;

use super::sql::{MOVING, magnitude};

/// A row without `final`, `revision` and `_error`.
#[derive(Clone)]
pub(super) struct Expected {
    pub cells: Vec<Value<'static>>,
    /// For each cell, the size of what went into it, if that bounds its rounding.
    pub magnitudes: Vec<f64>,
    /// Whether rows after the cut may change it, or make it.
    pub is_moving: bool,
}

pub(super) fn groups(window: &Window, batch: &RecordBatch) -> Result<Vec<Expected>, Failure> {
    let group = window.group_columns();
    let results = window.aggregates.iter().enumerate().map(|(index, aggregate)| aggregate.column(index));
    let nullable = |column: &Column| Column::optional(&column.name, column.ty);
    let raw: Vec<_> = group.iter().map(nullable).chain(results).collect();
    let (computed, _) = window.compute(conform(batch, &arrow_schema(&raw))?)?;
    let own: Vec<_> = group.iter().chain(window.select.iter().map(|(column, _)| column)).map(nullable).collect();
    let (cells, moving) = (conform(&computed, &arrow_schema(&own))?, View::named(batch, MOVING)?);

    let sizes = window.select.iter().map(|(_, formula)| {
        formula.aggregates().filter_map(|index| View::named(batch, &magnitude(index)).ok()).collect::<Vec<_>>()
    });
    let sizes: Vec<_> = group.iter().map(|_| Vec::new()).chain(sizes).collect();
    let expected = |(row, cells): (usize, Vec<Value<'_>>)| Expected {
        cells: cells.into_iter().map(Value::into_owned).collect(),
        magnitudes: sizes
            .iter()
            .map(|all| all.iter().filter_map(|size| size.get(row).float(Type::Float)).sum())
            .collect(),
        is_moving: moving.get(row) == Value::Bool(true),
    };
    Ok(View::rows(&cells)?.enumerate().map(expected).collect())
}

fn order(one: &[Value<'_>], other: &[Value<'_>]) -> Ordering {
    one.partial_cmp(other).unwrap_or(Ordering::Equal)
}

pub(super) fn leaders(window: &Window, top: &Top, mut groups: Vec<Expected>) -> Vec<Expected> {
    let times = window.by.len()..window.group_columns().len();
    let by_window = |one: &Expected, other: &Expected| order(&one.cells[times.clone()], &other.cells[times.clone()]);
    groups.sort_by(|one, other| by_window(one, other).then_with(|| top.compare(&one.cells, &other.cells)));
    let mut leaders = Vec::new();
    for groups in groups.chunk_by(|one, next| by_window(one, next).is_eq()) {
        let is_moving = groups.iter().any(|group| group.is_moving);
        for (rank, group) in (1..).zip(groups.iter().take(top.n)) {
            let mut leader = Expected { is_moving, ..group.clone() };
            leader.cells.insert(times.end, Value::Int(rank));
            leader.magnitudes.insert(times.end, 0.0);
            leaders.push(leader);
        }
    }
    leaders
}

pub(super) fn alerts(window: &Window, rule: &Anomaly, mut groups: Vec<Expected>) -> Vec<Expected> {
    let (keys, group) = (window.by.len(), window.group_columns().len());
    let watched = group + window.select.iter().take_while(|(column, _)| *column != rule.column).count();
    groups.sort_by(|one, other| order(&one.cells[..group], &other.cells[..group]));
    let mut alerts = Vec::new();
    for series in groups.chunk_by(|one, next| one.cells[..keys] == next.cells[..keys]) {
        let (mut earlier, mut is_moving) = (Vec::new(), false);
        for result in series {
            is_moving |= result.is_moving;
            let value = result.cells[watched].float(rule.column.ty);
            let alert = value.and_then(|value| rule.judge(value, &earlier));
            if alert.is_some() || is_moving {
                let Alert { expected, deviation, score } =
                    alert.unwrap_or(Alert { expected: 0.0, deviation: 0.0, score: None });
                let figures =
                    [value, Some(expected), Some(deviation), score].map(|it| it.map_or(Value::Null, Value::Float));
                let size = result.magnitudes[watched] + expected.abs();
                let sizes = [size, size, size, score.map_or(0.0, |score| score.abs() * size / deviation)];
                let (cells, magnitudes) =
                    ([&result.cells[..group], &figures].concat(), [&result.magnitudes[..group], &sizes].concat());
                alerts.push(Expected { cells, magnitudes, is_moving });
            }
            earlier.extend(value);
        }
    }
    alerts
}
