//! Takes the groups that batch SQL computes, and gives the rows that a window's tables should have.

use std::cmp::Ordering;

use arrow::array::RecordBatch;
use tidemark_plan::{Alert, Anomaly, TopN, Window};
use tidemark_types::{Column, ColumnView, Type, Value, arrow_schema, conform};
use tidemark_workers::Failure;

use super::sql::{MOVING, magnitude};

/// A row without `final`, `revision` and `_error`.
#[derive(Clone)]
pub(super) struct ExpectedRow {
    pub cells: Vec<Value<'static>>,
    /// For each cell, the magnitude of the floats that were aggregated into it, or 0. Rounding errors grow with it, so
    /// it widens the tolerance of the comparison.
    pub magnitudes: Vec<f64>,
    /// Whether rows after the cut may change it, or make it.
    pub is_moving: bool,
}

/// Applies the window's `select` to a batch of aggregated groups.
pub(super) fn groups(window: &Window, batch: &RecordBatch) -> Result<Vec<ExpectedRow>, Failure> {
    let group = window.group_columns();
    let results = window.aggregates.iter().enumerate().map(|(index, aggregate)| aggregate.column(index));
    let nullable = |column: &Column| Column::optional(&column.name, column.ty);
    let aggregate_columns: Vec<_> = group.iter().map(nullable).chain(results).collect();
    let (computed, _) = window.compute(conform(batch, &arrow_schema(&aggregate_columns))?)?;
    let output_columns: Vec<_> =
        group.iter().chain(window.select.iter().map(|(column, _)| column)).map(nullable).collect();
    let cells = conform(&computed, &arrow_schema(&output_columns))?;
    let moving = ColumnView::named(batch, MOVING)?;

    // For each output column, the magnitude columns of the aggregates that it is computed from.
    let sizes = window.select.iter().map(|(_, formula)| {
        formula.aggregates().filter_map(|index| ColumnView::named(batch, &magnitude(index)).ok()).collect::<Vec<_>>()
    });
    let sizes: Vec<_> = group.iter().map(|_| Vec::new()).chain(sizes).collect();
    let expected = |(row, cells): (usize, Vec<Value<'_>>)| ExpectedRow {
        cells: cells.into_iter().map(Value::into_owned).collect(),
        magnitudes: sizes
            .iter()
            .map(|all| all.iter().filter_map(|size| size.get(row).float(Type::Float)).sum())
            .collect(),
        is_moving: moving.get(row) == Value::Bool(true),
    };
    Ok(ColumnView::rows(&cells)?.enumerate().map(expected).collect())
}

fn compare_cells(one: &[Value<'_>], other: &[Value<'_>]) -> Ordering {
    one.partial_cmp(other).unwrap_or(Ordering::Equal)
}

/// Returns the top N groups of each window, with their ranks.
pub(super) fn top_n(window: &Window, top: &TopN, mut groups: Vec<ExpectedRow>) -> Vec<ExpectedRow> {
    let times = window.by.len()..window.group_columns().len();
    let by_window =
        |one: &ExpectedRow, other: &ExpectedRow| compare_cells(&one.cells[times.clone()], &other.cells[times.clone()]);
    groups.sort_by(|one, other| by_window(one, other).then_with(|| top.compare(&one.cells, &other.cells)));
    let mut top_rows = Vec::new();
    for groups in groups.chunk_by(|one, next| by_window(one, next).is_eq()) {
        let is_moving = groups.iter().any(|group| group.is_moving);
        for (rank, group) in (1..).zip(groups.iter().take(top.n)) {
            let mut ranked = ExpectedRow { is_moving, ..group.clone() };
            ranked.cells.insert(times.end, Value::Int(rank));
            ranked.magnitudes.insert(times.end, 0.0);
            top_rows.push(ranked);
        }
    }
    top_rows
}

/// Returns the alerts that the rule raises. From a key's first moving result on, it cannot be known whether there is an
/// alert. Each such result gets a placeholder that is marked as moving, so that the comparison accepts either.
pub(super) fn alerts(window: &Window, rule: &Anomaly, mut groups: Vec<ExpectedRow>) -> Vec<ExpectedRow> {
    // A row's cells are the columns of `by`, the window's times, and then `select`. `watched` is the rule's column.
    let keys = window.by.len();
    let group = window.group_columns().len();
    let watched = group + window.select.iter().take_while(|(column, _)| *column != rule.column).count();
    groups.sort_by(|one, other| compare_cells(&one.cells[..group], &other.cells[..group]));
    let mut alerts = Vec::new();
    for series in groups.chunk_by(|one, next| one.cells[..keys] == next.cells[..keys]) {
        let mut earlier = Vec::new();
        let mut is_moving = false;
        for result in series {
            is_moving |= result.is_moving;
            let value = result.cells[watched].float(rule.column.ty);
            let alert = value.and_then(|value| rule.judge(value, &earlier));
            if alert.is_some() || is_moving {
                let Alert { expected, deviation, score } =
                    alert.unwrap_or(Alert { expected: 0.0, deviation: 0.0, score: None });
                let figures = [value, Some(expected), Some(deviation), score]
                    .map(|figure| figure.map_or(Value::Null, Value::Float));
                let size = result.magnitudes[watched] + expected.abs();
                let sizes = [size, size, size, score.map_or(0.0, |score| score.abs() * size / deviation)];
                let cells = [&result.cells[..group], &figures].concat();
                let magnitudes = [&result.magnitudes[..group], &sizes].concat();
                alerts.push(ExpectedRow { cells, magnitudes, is_moving });
            }
            earlier.extend(value);
        }
    }
    alerts
}
