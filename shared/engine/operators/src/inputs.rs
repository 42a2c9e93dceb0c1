//! A window's expressions, evaluated for a batch of rows.

use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::nullif;
use arrow::error::ArrowError;
use tidemark_expr::{Expression, RowFailure};
use tidemark_plan::Window;

use crate::WindowError;
use crate::group_key::GroupKeys;

pub(crate) struct Inputs<'a> {
    pub rows: &'a RecordBatch,
    /// Under `load: replace`, the rows that the next load voids.
    replaceable: Option<BooleanArray>,
    /// The rows that meet the window's `where`.
    selected: Option<BooleanArray>,
    pub by: GroupKeys,
    /// The argument of each aggregate; null where its `FILTER` leaves the row out.
    pub arguments: Vec<ArrayRef>,
    /// The first failure of each row that has one.
    pub failures: HashMap<usize, String>,
}

impl<'a> Inputs<'a> {
    pub fn evaluate(window: &Window, rows: &'a RecordBatch) -> Result<Self, WindowError> {
        let stream = &window.stream.table;
        let replaceable = if stream.replacing.is_empty() { None } else { Some(stream.replaceable(rows)?) };
        let mut inputs = Self {
            rows,
            replaceable,
            selected: None,
            by: GroupKeys::default(),
            arguments: Vec::new(),
            failures: HashMap::new(),
        };
        inputs.selected = inputs.condition("where", window.condition.as_ref(), rows)?;
        let mut keys = Vec::new();
        for (column, expression) in &window.by {
            let key = expression.evaluate(rows)?;
            inputs.record_failures(&column.name, key.failures);
            keys.push(key.values);
        }
        inputs.by = GroupKeys::encode(&keys, rows.num_rows())?;
        for (index, aggregate) in window.aggregates.iter().enumerate() {
            let selected_as = window.select.iter().find(|(_, formula)| formula.aggregates().any(|used| used == index));
            let name = selected_as.map_or(&aggregate.call, |(column, _)| &column.name);
            let filter = inputs.condition(name, aggregate.filter.as_ref(), rows)?;
            let mut argument = aggregate.argument.evaluate(rows)?;
            if let Some(filter) = filter {
                argument.failures.retain(|failure| filter.value(failure.row));
                argument.values = nullif(&argument.values, &arrow::compute::not(&filter)?)?;
            }
            inputs.record_failures(name, argument.failures);
            inputs.arguments.push(argument.values);
        }
        Ok(inputs)
    }

    pub fn is_selected(&self, row: usize) -> bool {
        self.selected.as_ref().is_none_or(|selected| selected.value(row))
    }

    pub fn is_replaceable(&self, row: usize) -> bool {
        self.replaceable.as_ref().is_some_and(|replaceable| replaceable.value(row))
    }

    /// Evaluates a condition, if there is one. Null counts as false, as in SQL.
    fn condition(
        &mut self,
        name: &str,
        condition: Option<&Expression>,
        rows: &RecordBatch,
    ) -> Result<Option<BooleanArray>, ArrowError> {
        let Some(condition) = condition else { return Ok(None) };
        let met = condition.evaluate(rows)?;
        self.record_failures(name, met.failures);
        Ok(Some(met.values.as_boolean().iter().map(|met| Some(met == Some(true))).collect()))
    }

    /// Keeps each row's first failure. A failure in a row that `where` leaves out does not matter.
    fn record_failures(&mut self, name: &str, failures: Vec<RowFailure>) {
        for failure in failures {
            if self.is_selected(failure.row) {
                self.failures.entry(failure.row).or_insert_with(|| failure.of(name).reason);
            }
        }
    }
}
