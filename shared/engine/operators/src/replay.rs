//! One window over all the partitions of its stream at once, for `tidemark run` and `tidemark rebuild`.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;
use tidemark_plan::Window;
use tidemark_schema::{Position, columns};
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::inputs::Inputs;
use crate::{Budget, Operator, Output, Stage, WindowError};

/// An operator for each partition, as under the processor, because which rows are late depends on the partition.
pub struct Replay {
    window: Arc<Window>,
    budget: Budget,
    /// The tasks of the stream come first, in the order of their partitions.
    pub tasks: Vec<Task>,
}

pub struct Task {
    pub stage: Stage,
    pub partition: i32,
    pub operator: Operator,
    pub store: Store,
    /// What the last flush has changed, until it is [saved](Replay::save).
    pub unsaved: Vec<Entry>,
}

impl Replay {
    /// Resumes from the state in `folder`, if there is any.
    pub fn open(window: &Arc<Window>, folder: &Path, budget: Budget) -> Result<Self, WindowError> {
        let task_ids: Vec<_> = Stage::all(window)
            .flat_map(|(stage, _, partitions)| (0..partitions).map(move |partition| (stage, partition)))
            .collect();
        // A lake table rewrites a file for each commit that touches it, so a window closes at once.
        let share = Budget { results: usize::MAX, ..budget.shared_by(task_ids.len()) };
        let task = |(stage, partition)| {
            let name = if stage == Stage::Stream { "" } else { "regrouped-" };
            let store = Store::open(&folder.join(format!("{name}{partition}")))?;
            let operator = Operator::restore(window, (stage, partition), &store, share)?;
            Ok(Task { stage, partition, operator, store, unsaved: Vec::new() })
        };
        let tasks = task_ids.into_iter().map(task).collect::<Result<_, WindowError>>()?;
        Ok(Self { window: Arc::clone(window), budget, tasks })
    }

    /// Takes rows of any partitions, each partition's in order. Rows before an operator's position are skipped.
    pub fn apply(&mut self, rows: &RecordBatch) -> Result<(), WindowError> {
        let streams = &mut self.tasks[..self.window.stream.table.topic.partitions as usize];
        // For each partition: the first offset to take, and the rows taken.
        let mut selections: Vec<_> = streams.iter().map(|task| (task.operator.position().offset, Vec::new())).collect();
        let positions = int64_column(rows, columns::PARTITION)?.iter().zip(int64_column(rows, columns::OFFSET)?);
        for (row, (&partition, offset)) in positions.enumerate() {
            if let Some((first_offset, selected)) = selections.get_mut(partition as usize)
                && *offset >= *first_offset
            {
                selected.push(row);
            }
        }
        let inputs = Inputs::evaluate(&self.window, rows)?;
        for (task, (_, selected)) in streams.iter_mut().zip(selections) {
            task.operator.apply_rows(&inputs, &selected)?;
        }
        Ok(())
    }

    /// Removes the replaceable rows so far from every result.
    pub fn replace(&mut self) {
        for task in self.tasks.iter_mut().filter(|task| task.stage == Stage::Stream) {
            task.operator.replace();
        }
    }

    /// Whether the operators hold all the work that the budget allows, so that a flush is due.
    pub fn is_full(&self) -> bool {
        self.tasks.iter().map(|task| task.operator.work()).sum::<usize>() >= self.budget.results
    }

    /// Flushes every operator, to the position that `reached` gives for it. At the end of the input, `idle_at` is the
    /// time by which windows close.
    pub fn flush(
        &mut self,
        idle_at: Option<Timestamp>,
        reached: impl Fn(&Task) -> Position,
    ) -> Result<Vec<Output>, WindowError> {
        let mut outputs = Vec::new();
        let mut shuffle_messages = Vec::<(i32, Vec<u8>)>::new();
        for task in &mut self.tasks {
            for (target, message) in &shuffle_messages {
                if task.stage == Stage::Shuffled && *target == task.partition {
                    task.operator.receive(message)?;
                }
            }
            if let Some(now) = idle_at {
                task.operator.close_idle(now);
            } else if task.operator.work() == 0 {
                // A partition without rows must not keep the others' windows in memory.
                task.operator.close_idle(Timestamp::MIN);
            }
            let changes = task.operator.flush(reached(task), &task.store)?;
            outputs.extend(changes.outputs);
            shuffle_messages.extend(changes.shuffle_messages);
            task.unsaved = changes.state;
        }
        Ok(outputs)
    }

    /// Stores the state of the last flush, one task after the other.
    pub fn save(&mut self) -> Result<(), WindowError> {
        for task in &mut self.tasks {
            task.store.write(&std::mem::take(&mut task.unsaved), None)?;
            task.store.persist()?;
        }
        Ok(())
    }
}

/// The values of a column of integers without nulls.
pub fn int64_column<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a [i64], ArrowError> {
    Ok(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>().values())
}
