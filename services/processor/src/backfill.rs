//! Backfill: feeds a window, from the lake, the rows that have left its stream's topic. A new window gets the whole
//! history.
//!
//! **Why there is no gap and no overlap.** The lake has each row with its offset, and one version of its log says up to
//! which offsets it has them all. The rows go through the same task as those of the topic, in the same order, and each
//! commit stores the offset reached. The topic is then read from there.

use std::collections::BTreeMap;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use tidemark_operators::int64_column;
use tidemark_schema::{Position, Table, columns};
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::Processor;
use crate::task::{Task, TaskContext};

/// A backfill commits this often, so that little work is repeated after a restart.
const ROWS_PER_COMMIT: usize = 200_000;

/// The backfill of one partition: its task, and the offset after the last row that the task has been given.
struct Backfill<'t, 'a> {
    partition: i32,
    task: &'t mut Task<'a>,
    next_offset: i64,
}

impl Processor {
    /// Backfills each task that is behind the start of its partition. A task whose gap the lake cannot close is left
    /// as it is. Reading the topic then fails, and reports the gap.
    pub(crate) fn backfill(
        &self,
        tasks: &mut BTreeMap<i32, Task<'_>>,
        context: &TaskContext<'_>,
        worker: &Worker,
    ) -> Result<(), Failure> {
        let stream = &context.window.stream.table;
        let extents = self.cluster.extents(&stream.topic.name)?;
        let start_offset = |partition: i32| extents.get(partition as usize).map_or(0, |extent| extent.start);
        let backfills = tasks.iter_mut().filter(|(_, task)| task.operator.position().is_in(context.topic));
        let backfills = backfills.map(|(&partition, task)| Backfill {
            partition,
            next_offset: task.operator.position().offset,
            task,
        });
        // The topic may still have rows that have been dropped, which a new window must not count.
        let backfills: Vec<_> = backfills.collect();
        let is_new = backfills.iter().any(|backfill| {
            backfill.next_offset == 0 && extents.get(backfill.partition as usize).is_some_and(|extent| extent.end > 0)
        });
        let has_drops = is_new && stream.sinks.lake && self.has_drops(stream, worker)?;
        let (mut behind, mut others): (Vec<_>, Vec<_>) = backfills.into_iter().partition(|backfill| {
            backfill.next_offset < start_offset(backfill.partition) || (backfill.next_offset == 0 && has_drops)
        });
        if behind.is_empty() || !stream.sinks.lake {
            return Ok(());
        }
        let mut lake = worker.block_on(self.lake.writer(stream))?;
        let lake_positions = worker
            .block_on(lake.log_mut().positions(&self.cluster.name(&stream.topic.name), stream.topic.partitions))?;
        let is_complete = !worker.block_on(lake.log_mut().is_incomplete())?;
        behind.retain(|backfill| {
            let position = lake_positions[backfill.partition as usize];
            is_complete
                && position.offset >= start_offset(backfill.partition)
                && position.offset > backfill.next_offset
                && position.is_in(context.topic)
        });
        let Some(min_offset) = behind.iter().map(|backfill| backfill.next_offset).min() else { return Ok(()) };

        info!("filling {} from the lake", context.window.table);
        others.iter_mut().try_for_each(|backfill| backfill.commit(context))?;
        // Under `load: replace` the rows that were counted may be gone, and the lake has all that are not. A replacement
        // rewrites files out of their order, so there the position moves only at the end.
        let replaces = !stream.replacing.is_empty();
        behind.iter_mut().filter(|_| replaces).for_each(|backfill| backfill.task.operator.replace());
        for mut files in lake.log().files_in_topic_order() {
            if worker.is_stopping() {
                return Err("the rest of the history is read at the next start".into());
            }
            files.retain(|file| replaces || file.may_have_rows_from(min_offset));
            for rows in worker.block_on(lake.reader().rows_in_topic_order(&files, &self.member.folder))? {
                let rows = rows?;
                behind.iter_mut().try_for_each(|backfill| backfill.feed(&rows, context))?;
                if !replaces
                    && behind.iter().map(|backfill| backfill.task.uncommitted_rows).sum::<usize>() >= ROWS_PER_COMMIT
                {
                    behind.iter_mut().try_for_each(|backfill| backfill.commit(context))?;
                }
            }
        }
        behind
            .into_iter()
            .try_for_each(|backfill| backfill.task.commit(lake_positions[backfill.partition as usize], context))
    }

    /// Whether rows of the stream have been dropped. The lake is asked first, because Kafka's copy may not have the
    /// latest drop yet. Kafka's copy is the fallback, so that an unreachable lake does not hold the window back.
    fn has_drops(&self, stream: &Table, worker: &Worker) -> Result<bool, Failure> {
        Ok(match worker.block_on(self.lake.log(stream)) {
            Ok(log) => log.is_some_and(|log| !log.drops().is_empty()),
            Err(_) => !self.cluster.drops(stream)?.is_empty(),
        })
    }
}

impl Backfill<'_, '_> {
    /// Applies those of `rows` that belong to this partition and have not been counted yet.
    fn feed(&mut self, rows: &RecordBatch, context: &TaskContext<'_>) -> Result<(), Failure> {
        let stream = &context.window.stream.table;
        let (partitions, offsets) = (int64_column(rows, columns::PARTITION)?, int64_column(rows, columns::OFFSET)?);
        let replaceable = stream.replaceable(rows)?;
        let is_uncounted = |row: usize| {
            partitions[row] == i64::from(self.partition) && (offsets[row] >= self.next_offset || replaceable.value(row))
        };
        let uncounted =
            filter_record_batch(rows, &BooleanArray::from(Vec::from_iter((0..rows.num_rows()).map(is_uncounted))))?;
        if !stream.replacing.is_empty() {
            return Ok(self.task.operator.apply(&uncounted, usize::MAX).map(drop)?);
        }
        let offsets = int64_column(&uncounted, columns::OFFSET)?;
        self.next_offset = offsets.last().map_or(self.next_offset, |last| last + 1);
        self.task.apply(&uncounted, offsets, context)
    }

    /// Commits the offset reached. A partition without rows declares itself idle, or it would keep every window of the
    /// history open after the shuffle.
    fn commit(&mut self, context: &TaskContext<'_>) -> Result<(), Failure> {
        if self.task.uncommitted_rows == 0 {
            self.task.operator.close_idle(Timestamp::MIN);
        }
        self.task.commit(Position::new(self.next_offset, context.topic), context)
    }
}
