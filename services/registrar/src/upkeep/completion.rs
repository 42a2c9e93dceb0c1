//! Finding out that a partition is complete.
//!
//! The clock having passed its end is not enough: rows may still be on their way. So the ends of the stream's topic are
//! taken, and followed through each consumer between there and the table. A partition that all this has not changed is
//! complete. The windows of a backfill are all in the past, so theirs must also have been left behind, or the stream idle.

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

use crate::Charge;

/// For the commit that closes idle windows.
const CLOSING: Duration = Duration::from_secs(2);

pub(super) struct Completion<'a> {
    charge: &'a Charge,
    managed: &'a ManagedTable,
    /// Those without a marker, or changed since they got it.
    open: BTreeSet<String>,
    round: Option<Round>,
    /// Markers that the catalog has yet to hear of.
    unrecorded: BTreeMap<String, Timestamp>,
}

struct Round {
    candidates: BTreeSet<String>,
    /// The stream's topic when the round began.
    began: Vec<Range<i64>>,
    /// The consumers still to pass, each with how long to wait after it.
    stages: VecDeque<(Subscription, Duration)>,
    /// What the first of those must pass, and since when it has.
    cut: Option<Vec<Range<i64>>>,
    passed: Option<Instant>,
}

impl<'a> Completion<'a> {
    pub async fn new(charge: &'a Charge, managed: &'a ManagedTable, log: &Log) -> Result<Self, Failure> {
        let unrecorded = log.completed().await?;
        let open = log.partitions().keys().filter(|it| !unrecorded.contains_key(*it)).cloned().collect();
        Ok(Self { charge, managed, open, round: None, unrecorded })
    }

    pub fn changed(&mut self, partitions: &BTreeSet<String>) {
        self.open.extend(partitions.iter().cloned());
        self.round.iter_mut().for_each(|round| round.candidates.retain(|it| !partitions.contains(it)));
    }

    /// Does not wait. A partition that is `untidy` gets its marker after its compaction.
    pub async fn advance(
        &mut self,
        writer: &mut Writer,
        untidy: &BTreeSet<String>,
        client: &Client,
    ) -> Result<(), Failure> {
        if self.round.as_ref().is_none_or(|round| round.candidates.is_empty()) {
            self.round = self.begin(writer.log(), untidy)?;
        }
        if self.has_passed()? {
            // What the last stage has just committed may not have been seen yet.
            writer.log_mut().refresh().await?;
            self.end(writer).await?;
        }
        if !self.unrecorded.is_empty() && tables::complete(client, &self.managed.table, &self.unrecorded).await? {
            self.unrecorded.clear();
        }
        Ok(())
    }

    fn begin(&mut self, log: &Log, untidy: &BTreeSet<String>) -> Result<Option<Round>, Failure> {
        let (ManagedTable { table, stream, window }, now) = (self.managed, Timestamp::now());
        self.open.retain(|partition| log.partitions().contains_key(partition));
        let has_ended = |it: &&String| !untidy.contains(*it) && self.managed.end_of(it).is_some_and(|end| end <= now);
        let candidates: BTreeSet<_> = self.open.iter().filter(has_ended).cloned().collect();
        if candidates.is_empty() || self.charge.registrar.cluster.outage().is_some() {
            return Ok(None);
        }
        let idle = self.managed.by_window_start().map_or(Duration::ZERO, |window| window.idle.duration() + CLOSING);
        let computing = window.iter().flat_map(|window| Subscription::window(&window.topology())).zip([idle, CLOSING]);
        let stages = computing.chain([(Subscription::lake(table), Duration::ZERO)]).collect();
        let began = self.charge.registrar.cluster.extents(&stream.table.topic.name)?;
        Ok(Some(Round { candidates, began, stages, cut: None, passed: None }))
    }

    fn has_passed(&mut self) -> Result<bool, Failure> {
        let cluster = &self.charge.registrar.cluster;
        let Some(Round { stages, cut, passed, .. }) = self.round.as_mut().filter(|_| cluster.outage().is_none()) else {
            return Ok(false);
        };
        while let Some((Subscription { group, table, .. }, wait)) = stages.front() {
            let ends = match cut {
                Some(ends) => ends,
                None => cut.insert(cluster.extents(&table.topic.name)?),
            };
            if passed.is_none() && cluster.lag(group, &table.topic.name, ends)? == 0 {
                *passed = Some(Instant::now());
            }
            if passed.is_none_or(|passed| passed.elapsed() < *wait) {
                return Ok(false);
            }
            (*cut, *passed) = (None, None);
            stages.pop_front();
        }
        Ok(true)
    }

    async fn end(&mut self, writer: &mut Writer) -> Result<(), Failure> {
        let Some(Round { mut candidates, began, .. }) = self.round.take() else { return Ok(()) };
        candidates.retain(|partition| !writer.log().has_changed(partition));
        if self.managed.by_window_start().is_some() {
            let now = self.charge.registrar.cluster.extents(&self.managed.stream.table.topic.name)?;
            let was_idle = now.iter().map(|extent| extent.end).eq(began.iter().map(|extent| extent.end));
            candidates.retain(|it| was_idle || writer.log().partitions().keys().next_back() > Some(it));
        }
        writer.mark_complete(&Vec::from_iter(candidates.iter().cloned())).await?;
        self.open.retain(|partition| !candidates.contains(partition));
        self.unrecorded.extend(candidates.into_iter().map(|partition| (partition, Timestamp::now())));
        Ok(())
    }
}
