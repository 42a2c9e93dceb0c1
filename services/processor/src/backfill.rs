//! Giving a window the rows that have left its stream's topic: all of the history, if the window is new.
//!
//! **Why there is no gap and no overlap.** The lake has each row with its offset, and one version of its log says up to
//! which offsets it has them all. The rows go through the same task as those of the topic, in the same order, and each
//! commit stores the offset reached. The topic is then read from there.

use std::collections::BTreeMap;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use tidemark_operators::integers;
use tidemark_schema::{Position, Table, columns};
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::Processor;
use crate::task::{Task, Wiring};

/// So that little is done twice after a restart.
const ROWS_PER_COMMIT: usize = 200_000;

/// A task, and the offset after the last row that it has been given.
struct Filling<'t, 'a> {
    partition: i32,
    task: &'t mut Task<'a>,
    next: i64,
}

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
        let all = tasks.iter_mut().filter(|(_, task)| task.operator.position().is_in(wiring.topic));
        let all = all.map(|(&partition, task)| Filling { partition, next: task.operator.position().offset, task });
        // The topic may still have rows that have been dropped, which a new window must not count.
        let all: Vec<_> = all.collect();
        let is_new =
            all.iter().any(|each| each.next == 0 && extents.get(each.partition as usize).is_some_and(|it| it.end > 0));
        let has_drops = is_new && stream.sinks.lake && self.has_drops(stream, worker)?;
        let (mut behind, mut others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|each| each.next < first(each.partition) || (each.next == 0 && has_drops));
        if behind.is_empty() || !stream.sinks.lake {
            return Ok(());
        }
        let mut lake = worker.block_on(self.lake.writer(stream))?;
        let reached = worker
            .block_on(lake.log_mut().positions(&self.cluster.name(&stream.topic.name), stream.topic.partitions))?;
        let is_whole = !worker.block_on(lake.log_mut().is_incomplete())?;
        behind.retain(|each| {
            let lake = reached[each.partition as usize];
            is_whole && lake.offset >= first(each.partition) && lake.offset > each.next && lake.is_in(wiring.topic)
        });
        let Some(least) = behind.iter().map(|each| each.next).min() else { return Ok(()) };

        info!("filling {} from the lake", wiring.window.table);
        others.iter_mut().try_for_each(|each| each.commit(wiring))?;
        // Under `load: replace` the rows that were counted may be gone, and the lake has all that are not. A replacement
        // rewrites files out of their order, so there the position moves only at the end.
        let replaces = !stream.replacing.is_empty();
        behind.iter_mut().filter(|_| replaces).for_each(|each| each.task.operator.replace());
        for mut files in lake.log().file_groups() {
            if worker.is_stopping() {
                return Err("the rest of the history is read at the next start".into());
            }
            files.retain(|file| replaces || file.may_reach(least));
            for rows in worker.block_on(lake.reader().in_order(&files, &self.member.folder))? {
                let rows = rows?;
                behind.iter_mut().try_for_each(|each| each.feed(&rows, wiring))?;
                if !replaces && behind.iter().map(|each| each.task.uncommitted).sum::<usize>() >= ROWS_PER_COMMIT {
                    behind.iter_mut().try_for_each(|each| each.commit(wiring))?;
                }
            }
        }
        behind.into_iter().try_for_each(|each| each.task.commit(reached[each.partition as usize], wiring))
    }

    /// Kafka's copy may not have the latest drop yet. A lake that is away must not hold the window back, though.
    fn has_drops(&self, stream: &Table, worker: &Worker) -> Result<bool, Failure> {
        Ok(match worker.block_on(self.lake.log(stream)) {
            Ok(log) => log.is_some_and(|log| !log.drops().is_empty()),
            Err(_) => !self.cluster.drops(stream)?.is_empty(),
        })
    }
}

impl Filling<'_, '_> {
    fn feed(&mut self, rows: &RecordBatch, wiring: &Wiring<'_>) -> Result<(), Failure> {
        let stream = &wiring.window.stream.table;
        let (partitions, offsets) = (integers(rows, columns::PARTITION)?, integers(rows, columns::OFFSET)?);
        let replaceable = stream.replaceable(rows)?;
        let is_uncounted = |row: usize| {
            partitions[row] == i64::from(self.partition) && (offsets[row] >= self.next || replaceable.value(row))
        };
        let uncounted =
            filter_record_batch(rows, &BooleanArray::from(Vec::from_iter((0..rows.num_rows()).map(is_uncounted))))?;
        if !stream.replacing.is_empty() {
            return Ok(self.task.operator.apply(&uncounted, usize::MAX).map(drop)?);
        }
        let offsets = integers(&uncounted, columns::OFFSET)?;
        self.next = offsets.last().map_or(self.next, |last| last + 1);
        self.task.apply(&uncounted, offsets, wiring)
    }

    /// A partition without rows says that it is idle, or it would keep the whole history open after regrouping.
    fn commit(&mut self, wiring: &Wiring<'_>) -> Result<(), Failure> {
        if self.task.uncommitted == 0 {
            self.task.operator.close_idle(Timestamp::MIN);
        }
        self.task.commit(Position::new(self.next, wiring.topic), wiring)
    }
}
