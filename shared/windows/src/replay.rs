//! One window over all the partitions of its stream at once, for `tidemark run` and `tidemark rebuild`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;
use tidemark_pipeline::{Position, Window, columns};
use tidemark_store::{Entry, Store, StoreError};
use tidemark_values::Timestamp;

use crate::{Operator, Output, Stage, WindowError};

/// An operator for each partition, as under the processor, because which rows are late depends on the partition.
pub struct Replay {
    /// Those of the stream come first, in the order of their partitions.
    pub tasks: Vec<Task>,
}

pub struct Task {
    pub stage: Stage,
    pub partition: i32,
    pub operator: Operator,
    pub store: Store,
    unsaved: Vec<Entry>,
}

impl Replay {
    /// Goes on from the state in `folder`, if there is any.
    pub fn open(window: &Arc<Window>, folder: &Path) -> Result<Self, WindowError> {
        Self::with(window, |stage, partition| {
            let name = if stage == Stage::Stream { "" } else { "regrouped-" };
            Store::open(&folder.join(format!("{name}{partition}.redb")), Duration::ZERO)
        })
    }

    pub(crate) fn with(
        window: &Arc<Window>,
        store: impl Fn(Stage, i32) -> Result<Store, StoreError>,
    ) -> Result<Self, WindowError> {
        let task = |(stage, partition)| {
            let store = store(stage, partition)?;
            let operator = Operator::restore(window, stage, partition, &store)?;
            Ok(Task { stage, partition, operator, store, unsaved: Vec::new() })
        };
        let places =
            Stage::all(window).flat_map(|(stage, _, partitions)| (0..partitions).map(move |each| (stage, each)));
        Ok(Self { tasks: places.map(task).collect::<Result<_, WindowError>>()? })
    }

    /// Rows of any partitions, each partition's in order. Those before an operator's position are passed over.
    pub fn apply(&mut self, rows: &RecordBatch) -> Result<(), WindowError> {
        for Task { partition: own, operator, .. } in self.tasks.iter_mut().filter(|task| task.stage == Stage::Stream) {
            let (own, first) = (i64::from(*own), operator.position().offset);
            operator.apply(&by_position(rows, |partition, offset| partition == own && offset >= first)?, usize::MAX)?;
        }
        Ok(())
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

/// The rows whose `_partition` and `_offset` pass a test.
pub fn by_position(rows: &RecordBatch, wanted: impl FnMut(i64, i64) -> bool) -> Result<RecordBatch, ArrowError> {
    let column = |name| Ok::<_, ArrowError>(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>());
    filter_record_batch(rows, &BooleanArray::from_binary(column(columns::PARTITION)?, column(columns::OFFSET)?, wanted))
}
