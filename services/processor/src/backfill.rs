//! Giving a window the rows that have left its stream's topic: all of the history, if the window is new.
//!
//! **Why there is no gap and no overlap.** The lake has each row with its offset, and one version of its log says up to
//! which offsets it has them all. The rows go through the same task as those of the topic, in the same order, and each
//! commit stores the offset reached. The topic is then read from there.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter_record_batch, or};
use arrow::datatypes::Int64Type;
use tidemark_pipeline::{Position, Table, columns};
use tidemark_windows::by_position;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::Processor;
use crate::task::{MAX_ROWS, Task, Wiring};

impl Processor {
    /// Leaves a task as it is if the lake cannot close its gap. Reading the topic then fails, and says so.
    pub(crate) fn backfill(
        &self,
        tasks: &mut BTreeMap<i32, Task<'_>>,
        wiring: &Wiring<'_>,
        worker: &Worker,
    ) -> Result<(), Failure> {
        let stream = &wiring.window.stream.table;
        let extents = self.cluster.extents(&stream.topic.name)?;
        let first = |partition: i32| extents.get(partition as usize).map_or(0, |extent| extent.start);
        let mut behind: Vec<_> =
            tasks.iter_mut().filter(|(own, task)| task.operator.position().offset < first(**own)).collect();
        if behind.is_empty() {
            return Ok(());
        }
        let mut lake = worker.block_on(self.lake.writer(stream))?;
        let reached =
            worker.block_on(lake.log().positions(&self.cluster.name(&stream.topic.name), stream.topic.partitions))?;
        let is_whole = !worker.block_on(lake.log().is_incomplete())?;
        behind.retain(|(own, task)| {
            let (lake, window) = (reached[**own as usize], task.operator.position());
            is_whole && lake.offset >= first(**own) && lake.is_in(wiring.topic_id) && window.is_in(wiring.topic_id)
        });
        let Some(least) = behind.iter().map(|(_, task)| task.operator.position().offset).min() else { return Ok(()) };

        info!("filling {} from the lake", wiring.window.table);
        // Under `load: replace` the rows that were counted may be gone, and the lake has all that are not.
        let replaces = !stream.replacing.is_empty();
        behind.iter_mut().filter(|_| replaces).for_each(|(_, task)| task.operator.replace());
        for mut files in lake.log().files_by_commit() {
            if worker.is_stopping() {
                return Err("the rest of the history is read at the next start".into());
            }
            files.retain(|file| replaces || file.last_offset >= Some(least));
            let rows = worker.block_on(lake.read_in_order(&files))?;
            for (partition, task) in &mut behind {
                feed(task, &uncounted(stream, &rows, **partition, task.operator.position().offset)?, wiring)?;
            }
        }
        behind.into_iter().try_for_each(|(partition, task)| task.commit(reached[*partition as usize], wiring))
    }
}

fn uncounted(stream: &Table, rows: &RecordBatch, partition: i32, next: i64) -> Result<RecordBatch, Failure> {
    let own = by_position(rows, |found, _| found == i64::from(partition))?;
    let offsets = own.column(own.schema_ref().index_of(columns::OFFSET)?).as_primitive::<Int64Type>();
    let is_new = BooleanArray::from_unary(offsets, |offset| offset >= next);
    Ok(filter_record_batch(&own, &or(&is_new, &stream.replaceable(&own)?)?)?)
}

/// A replacement rewrites files out of their order, so there the position may move only at the end.
fn feed(task: &mut Task<'_>, rows: &RecordBatch, wiring: &Wiring<'_>) -> Result<(), Failure> {
    if !wiring.window.stream.table.replacing.is_empty() {
        return Ok(task.operator.apply(rows, usize::MAX).map(drop)?);
    }
    let offsets = rows.column(rows.schema_ref().index_of(columns::OFFSET)?).as_primitive::<Int64Type>().values();
    task.apply(rows, offsets, wiring)?;
    match offsets.last().filter(|_| task.uncommitted >= MAX_ROWS) {
        Some(last) => task.commit(Position::new(last + 1, wiring.topic_id), wiring),
        None => Ok(()),
    }
}
