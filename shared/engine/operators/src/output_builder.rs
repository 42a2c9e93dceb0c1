//! Takes the groups that a flush has changed, and gives their results as an Arrow batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use tidemark_expr::RowFailure;
use tidemark_plan::Window;
use tidemark_schema::{Table, columns};
use tidemark_types::{RowsBuilder, Timestamp, Value, arrow_schema, conform, with_column};

use crate::WindowError;
use crate::group::Group;
use crate::group_key::{decode_key, decode_key_into};

/// What one commit does to a table: first the deletions, then the rows.
pub struct Output {
    pub table: Arc<Table>,
    /// The keys of the deleted rows, in the table's key columns.
    pub deleted: RecordBatch,
    pub rows: RecordBatch,
}

/// The values of `by`, and the window's start.
pub(crate) type GroupId = (Vec<u8>, Timestamp);

/// Collects the results of one flush.
pub(crate) struct OutputBuilder<'a> {
    window: &'a Window,
    /// The columns of the group, the result of each aggregate, `final` and `revision`.
    raw: RowsBuilder,
    rows: usize,
    overflows: Vec<RowFailure>,
    /// The groups that have lost their result.
    pub deleted: Vec<GroupId>,
    /// The starts of the windows, common to all keys, that close.
    pub closed: Vec<Timestamp>,
}

impl Output {
    pub(crate) fn new(
        table: &Arc<Table>,
        deleted: Vec<Vec<Value<'_>>>,
        rows: RecordBatch,
    ) -> Result<Self, WindowError> {
        let mut keys = RowsBuilder::new(&table.key_columns());
        for key in deleted {
            keys.push(key)?;
        }
        Ok(Self { table: Arc::clone(table), deleted: keys.finish()?, rows })
    }

    /// The output for a table whose key is that of the groups.
    pub(crate) fn of_groups(table: &Arc<Table>, deleted: &[GroupId], rows: RecordBatch) -> Result<Self, WindowError> {
        let keys = deleted.iter().map(|(by, start)| Ok([decode_key(by)?, vec![Value::Timestamp(*start)]].concat()));
        Self::new(table, keys.collect::<Result<_, WindowError>>()?, rows)
    }
}

impl<'a> OutputBuilder<'a> {
    pub fn new(window: &'a Window) -> Self {
        let results = window.aggregates.iter().enumerate().map(|(index, aggregate)| aggregate.column(index));
        let final_and_revision = columns::status().into_iter().take(2);
        let raw: Vec<_> = window.group_columns().into_iter().chain(results).chain(final_and_revision).collect();
        Self {
            window,
            raw: RowsBuilder::new(&raw),
            rows: 0,
            overflows: Vec::new(),
            deleted: Vec::new(),
            closed: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.rows
    }

    /// Adds a group's result. A group without rows has none.
    pub fn push(&mut self, by: &[u8], group: &Group) -> Result<(), WindowError> {
        let Some(total) = group.total() else { return Ok(()) };
        let mut row = Vec::with_capacity(self.window.by.len() + total.accumulators.len() + 4);
        decode_key_into(by, &mut row)?;
        if !self.window.shape.is_running() {
            row.extend([total.interval.start, total.interval.end].map(Value::Timestamp));
        }
        for (index, (accumulator, aggregate)) in total.accumulators.iter().zip(&self.window.aggregates).enumerate() {
            row.push(accumulator.result(aggregate).unwrap_or_else(|_| {
                let column = self.window.select.iter().find(|(_, formula)| formula.sole_aggregate == Some(index));
                let name = column.map_or(&aggregate.call, |(column, _)| &column.name);
                self.overflows.push(RowFailure {
                    row: self.rows,
                    reason: format!("`{name}` does not fit the type {}", aggregate.ty),
                });
                Value::Null
            }));
        }
        row.extend([Value::Bool(group.is_final), Value::Int(group.revision)]);
        self.rows += 1;
        Ok(self.raw.push(row)?)
    }

    /// Computes `select`, and returns the results in the window's [result columns](Window::result_columns).
    pub fn finish(self) -> Result<RecordBatch, WindowError> {
        let (rows, failures) = self.window.compute(self.raw.finish()?)?;
        let mut reasons = BTreeMap::<_, Vec<_>>::new();
        for RowFailure { row, reason } in self.overflows.into_iter().chain(failures) {
            reasons.entry(row).or_default().push(reason);
        }
        let errors: StringArray =
            (0..self.rows).map(|row| reasons.get(&row).map(|reasons| reasons.join("; "))).collect();
        let rows = with_column(&rows, columns::ERROR, Arc::new(errors))?;
        Ok(conform(&rows, &arrow_schema(&self.window.result_columns()))?)
    }
}
