//! A window's expressions, evaluated for a batch of rows.

use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::nullif;
use arrow::error::ArrowError;
use tidemark_pipeline::Window;
use tidemark_sql::{Expression, Failure};

pub(crate) struct Inputs {
    /// The rows that meet the window's `where`.
    selected: Option<BooleanArray>,
    /// For each aggregate; null where its `FILTER` leaves the row out.
    pub arguments: Vec<ArrayRef>,
    /// The first failure of each row that has one.
    pub failures: HashMap<usize, String>,
}

impl Inputs {
    pub fn evaluate(window: &Window, rows: &RecordBatch) -> Result<Self, ArrowError> {
        let mut inputs = Self { selected: None, arguments: Vec::new(), failures: HashMap::new() };
        inputs.selected = inputs.condition("where", window.condition.as_ref(), rows)?;
        for (name, aggregate) in &window.aggregates {
            let wanted = inputs.condition(name, aggregate.filter.as_ref(), rows)?;
            let mut argument = aggregate.argument.evaluate(rows)?;
            if let Some(wanted) = wanted {
                argument.failures.retain(|failure| wanted.value(failure.row));
                argument.values = nullif(&argument.values, &arrow::compute::not(&wanted)?)?;
            }
            inputs.note(name, argument.failures);
            inputs.arguments.push(argument.values);
        }
        Ok(inputs)
    }

    pub fn is_selected(&self, row: usize) -> bool {
        self.selected.as_ref().is_none_or(|selected| selected.value(row))
    }

    /// Null counts as false, as in SQL.
    fn condition(
        &mut self,
        name: &str,
        condition: Option<&Expression>,
        rows: &RecordBatch,
    ) -> Result<Option<BooleanArray>, ArrowError> {
        let Some(condition) = condition else { return Ok(None) };
        let met = condition.evaluate(rows)?;
        self.note(name, met.failures);
        Ok(Some(met.values.as_boolean().iter().map(|met| Some(met == Some(true))).collect()))
    }

    /// What fails in a row that `where` leaves out does not matter.
    fn note(&mut self, name: &str, failures: Vec<Failure>) {
        for Failure { row, reason } in failures {
            if self.is_selected(row) {
                let reason: String = reason.replace('\0', "").chars().take(300).collect();
                self.failures.entry(row).or_insert_with(|| format!("`{name}` could not be computed: {reason}"));
            }
        }
    }
}
