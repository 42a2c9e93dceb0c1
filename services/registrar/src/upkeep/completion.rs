//! Detects that a partition is complete, and marks it so in the lake and in the catalog.
//!
//! The clock having passed the partition's end is not enough: rows may still be on their way. So the end offsets of the
//! stream's topic are taken as a *barrier*, which is followed through each consumer between that topic and the table.
//! For a window's table: the window reaches those offsets, then the lake writer reaches the end that the window's topic
//! has by then. A partition that has not changed meanwhile is complete.
//!
//! For windows the clock proves little, because in a backfill they are all in the past while their rows are still to
//! come. So the table must also have a later partition, or the stream must have had no new rows meanwhile.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use tidemark_catalog::tables;
use tidemark_delta::{Log, Writer};
use tidemark_kafka::Subscription;
use tidemark_plan::ManagedTable;
use tidemark_postgres::Client;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::PipelineContext;

/// The time allowed for the commit that closes idle windows.
const CLOSING_DELAY: Duration = Duration::from_secs(2);

pub(super) struct CompletionTracker<'a> {
    context: &'a PipelineContext,
    managed: &'a ManagedTable,
    /// The partitions without a completion marker, or changed since they got it.
    incomplete: BTreeSet<String>,
    barrier: Option<Barrier>,
    /// The partitions whose `_SUCCESS` marker the catalog does not know of yet, each with the marker's time.
    unrecorded: BTreeMap<String, Timestamp>,
}

/// One barrier on its way from the stream's topic to the table.
struct Barrier {
    /// The partitions that are complete if they stay unchanged until the barrier has passed.
    candidates: BTreeSet<String>,
    /// The extents of the stream's topic when the barrier started.
    start_extents: Vec<Range<i64>>,
    /// The consumers still to pass, each with how long to wait after it.
    stages: VecDeque<(Subscription, Duration)>,
    /// The offsets that the first of those consumers must reach: its topic's, as of when the barrier got to it.
    target_extents: Option<Vec<Range<i64>>>,
    /// When that consumer reached them.
    reached_at: Option<Instant>,
}

impl<'a> CompletionTracker<'a> {
    pub async fn new(context: &'a PipelineContext, managed: &'a ManagedTable, log: &Log) -> Result<Self, Failure> {
        let unrecorded = log.completed().await?;
        let incomplete =
            log.partitions().keys().filter(|partition| !unrecorded.contains_key(*partition)).cloned().collect();
        Ok(Self { context, managed, incomplete, barrier: None, unrecorded })
    }

    /// Makes the partitions incomplete again, and withdraws them from the barrier that is under way.
    pub fn note_changed(&mut self, partitions: &BTreeSet<String>) {
        self.incomplete.extend(partitions.iter().cloned());
        if let Some(barrier) = &mut self.barrier {
            barrier.candidates.retain(|partition| !partitions.contains(partition));
        }
    }

    /// Moves the barrier on without waiting. A partition in `uncompacted` gets its marker after its compaction.
    pub async fn advance(
        &mut self,
        writer: &mut Writer,
        uncompacted: &BTreeSet<String>,
        client: &Client,
    ) -> Result<(), Failure> {
        if self.barrier.as_ref().is_none_or(|barrier| barrier.candidates.is_empty()) {
            self.barrier = self.start_barrier(writer.log(), uncompacted)?;
        }
        if self.advance_barrier()? {
            // What the last stage has just committed may not have been seen yet.
            writer.log_mut().refresh().await?;
            self.finish_barrier(writer).await?;
        }
        if !self.unrecorded.is_empty() && tables::complete(client, &self.managed.table, &self.unrecorded).await? {
            self.unrecorded.clear();
        }
        Ok(())
    }

    /// Returns a barrier for the incomplete partitions whose period has ended. `None` if there are none, or Kafka is
    /// away.
    fn start_barrier(&mut self, log: &Log, uncompacted: &BTreeSet<String>) -> Result<Option<Barrier>, Failure> {
        let ManagedTable { table, stream, window } = self.managed;
        let now = Timestamp::now();
        self.incomplete.retain(|partition| log.partitions().contains_key(partition));
        let has_ended = |partition: &&String| {
            !uncompacted.contains(*partition) && self.managed.end_of(partition).is_some_and(|end| end <= now)
        };
        let candidates: BTreeSet<_> = self.incomplete.iter().filter(has_ended).cloned().collect();
        if candidates.is_empty() || self.context.registrar.cluster.outage().is_some() {
            return Ok(None);
        }
        // After a window's consumer has caught up, its last windows close only once the input has been idle for `idle`.
        let idle =
            self.managed.by_window_start().map_or(Duration::ZERO, |window| window.idle.duration() + CLOSING_DELAY);
        let window_stages =
            window.iter().flat_map(|window| Subscription::window(&window.topology())).zip([idle, CLOSING_DELAY]);
        let stages = window_stages.chain([(Subscription::lake(table), Duration::ZERO)]).collect();
        let start_extents = self.context.registrar.cluster.extents(&stream.table.topic.name)?;
        Ok(Some(Barrier { candidates, start_extents, stages, target_extents: None, reached_at: None }))
    }

    /// Moves the barrier past each consumer that has reached it. Returns whether it has passed them all.
    fn advance_barrier(&mut self) -> Result<bool, Failure> {
        let cluster = &self.context.registrar.cluster;
        let Some(Barrier { stages, target_extents, reached_at, .. }) = &mut self.barrier else { return Ok(false) };
        if cluster.outage().is_some() {
            return Ok(false);
        }
        while let Some((Subscription { group, table, .. }, wait)) = stages.front() {
            let ends = match target_extents {
                Some(ends) => ends,
                None => target_extents.insert(cluster.extents(&table.topic.name)?),
            };
            if reached_at.is_none() && cluster.lag(group, &table.topic.name, ends)? == 0 {
                *reached_at = Some(Instant::now());
            }
            if reached_at.is_none_or(|reached_at| reached_at.elapsed() < *wait) {
                return Ok(false);
            }
            *target_extents = None;
            *reached_at = None;
            stages.pop_front();
        }
        Ok(true)
    }

    /// Marks the candidates that are still unchanged as complete.
    async fn finish_barrier(&mut self, writer: &mut Writer) -> Result<(), Failure> {
        let Some(Barrier { mut candidates, start_extents, .. }) = self.barrier.take() else { return Ok(()) };
        candidates.retain(|partition| !writer.log().has_changed(partition));
        if self.managed.by_window_start().is_some() {
            let now = self.context.registrar.cluster.extents(&self.managed.stream.table.topic.name)?;
            let was_idle = now.iter().map(|extent| extent.end).eq(start_extents.iter().map(|extent| extent.end));
            candidates.retain(|partition| was_idle || writer.log().partitions().keys().next_back() > Some(partition));
        }
        writer.mark_complete(&Vec::from_iter(candidates.iter().cloned())).await?;
        self.incomplete.retain(|partition| !candidates.contains(partition));
        self.unrecorded.extend(candidates.into_iter().map(|partition| (partition, Timestamp::now())));
        Ok(())
    }
}
