//! Fixes a *cut* of a topic, which is the offsets that its partitions hold at one moment, and waits until the topic's
//! consumers have passed it. Everything before the cut can then be compared, even under traffic.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tidemark_kafka::{Cluster, Subscription};
use tidemark_postgres::Client;
use tidemark_schema::{Table, TableKind};
use tidemark_workers::Failure;

use crate::Audit;

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(250);
pub(crate) const NO_POSTGRES: &str = "no Postgres was named; give --postgres";

/// The servers of a deployment.
pub struct Live<'a> {
    pub cluster: &'a Cluster,
    pub postgres: Option<&'a Client>,
    /// How long a consumer may stand still before it counts as stuck.
    pub stall_timeout: Duration,
}

/// The offsets that each partition of a topic held at one moment.
pub(crate) struct Cut(pub Vec<Range<i64>>);

impl Cut {
    /// Whether retention has taken messages from the topic.
    pub fn is_trimmed(&self) -> bool {
        self.0.iter().any(|extent| extent.start > 0)
    }

    /// The offsets that a partition held. For a partition that the topic does not have it is all offsets, so that a
    /// stored row which names such a partition is compared, and shows as a difference.
    pub fn extent(&self, partition: i64) -> Range<i64> {
        usize::try_from(partition).ok().and_then(|partition| self.0.get(partition)).cloned().unwrap_or(0..i64::MAX)
    }

    /// Returns an SQL condition: whether a row of the stream lies after the cut.
    pub fn is_after(cut: Option<&Self>) -> String {
        let Some(Self(extents)) = cut else { return "false".to_owned() };
        let ends: Vec<_> = extents
            .iter()
            .enumerate()
            .map(|(partition, extent)| format!("WHEN {partition} THEN {}", extent.end))
            .collect();
        format!("coalesce(_offset >= CASE _partition {} END, false)", ends.join(" "))
    }
}

impl Audit<'_> {
    /// Fixes a cut of a table's topic, and waits until the table's lake writer, its Postgres sink and the `others` have
    /// passed it. `None` for a folder of `tidemark run`, which has no topics.
    pub(crate) fn catch_up(
        &self,
        table: &Arc<Table>,
        others: impl IntoIterator<Item = Subscription>,
    ) -> Result<Option<Cut>, Failure> {
        let Some(live) = &self.live else { return Ok(None) };
        let lake = (table.sinks.lake && table.kind != TableKind::Loads).then(|| Subscription::lake(table));
        let postgres = (table.sinks.postgres && live.postgres.is_some()).then(|| Subscription::postgres(table));
        let extents = live.cluster.extents(&table.topic.name)?;
        let cluster = live.cluster;
        let timeout = live.stall_timeout;
        let wanted = &extents;
        std::thread::scope(|scope| {
            let consumers = others.into_iter().chain(postgres).chain(lake);
            let waits: Vec<_> = consumers
                .map(|consumer| scope.spawn(move || cluster.await_consumer(&consumer, wanted, timeout)))
                .collect();
            waits.into_iter().try_for_each(|wait| wait.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        Ok(Some(Cut(extents)))
    }
}
