//! One window over all the partitions of its stream at once, for `tidemark run` and `tidemark rebuild`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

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
    /// Those of the stream come first, in the order of their partitions.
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
    /// Goes on from the state in `folder`, if there is any.
    pub fn open(window: &Arc<Window>, folder: &Path, budget: Budget) -> Result<Self, WindowError> {
        let places: Vec<_> = Stage::all(window)
            .flat_map(|(stage, _, partitions)| (0..partitions).map(move |each| (stage, each)))
            .collect();
        // A lake table rewrites a partition for each commit that touches it, so a window closes at once.
        let share = Budget { results: usize::MAX, ..budget.shared_by(places.len()) };
        let task = |(stage, partition)| {
            let name = if stage == Stage::Stream { "" } else { "regrouped-" };
            let store = Store::open(&folder.join(format!("{name}{partition}.redb")), Duration::ZERO)?;
            let operator = Operator::restore(window, (stage, partition), &store, share)?;
            Ok(Task { stage, partition, operator, store, unsaved: Vec::new() })
        };
        let tasks = places.into_iter().map(task).collect::<Result<_, WindowError>>()?;
        Ok(Self { window: Arc::clone(window), budget, tasks })
    }

    /// Rows of any partitions, each partition's in order. Those before an operator's position are passed over.
    pub fn apply(&mut self, rows: &RecordBatch) -> Result<(), WindowError> {
        let streams = &mut self.tasks[..self.window.stream.table.topic.partitions as usize];
        let mut shares: Vec<_> = streams.iter().map(|task| (task.operator.position().offset, Vec::new())).collect();
        let positions = integers(rows, columns::PARTITION)?.iter().zip(integers(rows, columns::OFFSET)?);
        for (row, (&partition, offset)) in positions.enumerate() {
            if let Some((_, own)) = shares.get_mut(partition as usize).filter(|(first, _)| offset >= first) {
                own.push(row);
            }
        }
        let inputs = Inputs::evaluate(&self.window, rows)?;
        streams.iter_mut().zip(shares).try_for_each(|(task, (_, own))| task.operator.gather(&inputs, &own))
    }

    /// Takes the replaceable rows so far out of every result.
    pub fn replace(&mut self) {
        self.tasks.iter_mut().filter(|task| task.stage == Stage::Stream).for_each(|task| task.operator.replace());
    }

    /// Whether it holds all that its budget allows, so that a flush is due.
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
        let (mut outputs, mut parcels) = (Vec::new(), Vec::<(i32, Vec<u8>)>::new());
        for task in &mut self.tasks {
            let mut own =
                parcels.iter().filter(|(target, _)| task.stage == Stage::Regrouped && *target == task.partition);
            own.try_for_each(|(_, parcel)| task.operator.receive(parcel))?;
            // A partition without rows must not keep the others' windows in memory.
            if let Some(now) = idle_at.or((task.operator.work() == 0).then_some(Timestamp::MIN)) {
                task.operator.close_idle(now);
            }
            let changes = task.operator.flush(reached(task), &task.store)?;
            outputs.extend(changes.outputs);
            parcels.extend(changes.parcels);
            task.unsaved = changes.state;
        }
        Ok(outputs)
    }

    /// Stores the state of the last flush, one task after the other.
    pub fn save(&mut self) -> Result<(), WindowError> {
        Ok(self.tasks.iter_mut().try_for_each(|task| task.store.write(&std::mem::take(&mut task.unsaved), None))?)
    }
}

/// The values of a column of integers without nulls.
pub fn integers<'a>(rows: &'a RecordBatch, name: &str) -> Result<&'a [i64], ArrowError> {
    Ok(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>().values())
}
