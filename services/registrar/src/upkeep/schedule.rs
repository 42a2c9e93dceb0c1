//! Decides when each step of one table's maintenance runs, while the table's writers keep writing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tidemark_catalog::runs::Job;
use tidemark_config::Event;
use tidemark_delta::{Activity, DeletionDetector, LakeError};
use tidemark_maintenance::{Expired, TableMaintenance, VANISHED_REMEDY};
use tidemark_notify::Digest;
use tidemark_plan::ManagedTable;
use tidemark_postgres::{Client, PostgresError, drops};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;
use tracing::info;

use super::MaintenanceProblem;
use super::completion::CompletionTracker;
use crate::PipelineContext;

const DETECTION_INTERVAL: Duration = Duration::from_secs(10);
/// After each piece of compaction the worker rests this many times as long, and so takes a third of a core at most.
const REST_FACTOR: u32 = 2;
/// Compaction goes on without resting until the rest that it owes adds up to this, so that one pass can do many small
/// pieces.
const MAX_REST_OWED: Duration = Duration::from_secs(2);
const RETRY_UNREADABLE_AFTER: Duration = Duration::from_secs(60);

pub(super) struct MaintenanceSchedule<'a> {
    context: &'a PipelineContext,
    managed: &'a ManagedTable,
    /// `None` until the lake has the table, and after an error.
    open: Option<OpenTable<'a>>,
    /// Finds the partitions whose folders somebody has removed, under `sync_deletes`.
    detector: DeletionDetector,
    /// When the detector last reached a result. `None` makes it check in the next pass.
    detected_at: Option<Instant>,
    /// Whether an unreadable file has already made the detector check again.
    has_requested_detection: bool,
    /// Why partitions whose files have vanished are not dropped: their loss looks like an accident.
    drops_withheld: Option<String>,
    /// Why compaction has had to skip a partition, and since when.
    unreadable: Option<(String, Instant)>,
    /// For a table that only Postgres has: the oldest partition that `retain` kept when it was last applied.
    horizon: Option<String>,
}

struct OpenTable<'a> {
    maintenance: TableMaintenance<'a>,
    completion: CompletionTracker<'a>,
    /// The partitions that may have files to merge.
    uncompacted: BTreeSet<String>,
    /// A *sweep* moves the files that the log does not list out of the table's folder. One is due once the log has
    /// reached this version; `None` if none is needed. One is due on opening, because the last leader may have died
    /// before it moved replaced files away, and readers of the folder would count their rows twice.
    sweep_from: Option<u64>,
}

fn problem_in(job: &'static str) -> impl Fn(Failure) -> MaintenanceProblem {
    move |cause| MaintenanceProblem { job, cause }
}

impl<'a> MaintenanceSchedule<'a> {
    pub fn new(context: &'a PipelineContext, managed: &'a ManagedTable) -> Self {
        Self {
            context,
            managed,
            open: None,
            detector: DeletionDetector::default(),
            detected_at: None,
            has_requested_detection: false,
            drops_withheld: None,
            unreadable: None,
            horizon: None,
        }
    }

    /// Runs each step once. After an error the table is opened anew. Compaction waits for `rest_until`, and advances it.
    pub async fn run_pass(&mut self, client: &mut Client, rest_until: &mut Instant) -> Result<(), MaintenanceProblem> {
        if !self.managed.table.sinks.lake {
            return self.retain_in_postgres(client).await.map_err(problem_in("retain"));
        }
        let job = if self.managed.table.retention.sync_deletes { "sync_deletes" } else { "upkeep" };
        let Some(mut open) = self.open().await.map_err(problem_in(job))? else { return Ok(()) };
        self.sync_deletes(&mut open.maintenance).await.map_err(problem_in("sync_deletes"))?;
        self.retain(&mut open.maintenance, client).await.map_err(problem_in("retain"))?;
        open.absorb_changes();
        self.compact(&mut open, client, rest_until).await.map_err(problem_in("compact"))?;
        open.absorb_changes();
        open.sweep_if_due().await.map_err(problem_in("upkeep"))?;
        let OpenTable { maintenance, completion, uncompacted, .. } = &mut open;
        completion.advance(&mut maintenance.writer, uncompacted, client).await.map_err(problem_in("complete"))?;
        self.open = Some(open);
        Ok(())
    }

    /// The problem that remains after a successful maintenance pass, if there is one.
    pub fn remaining_problem(&self) -> Option<MaintenanceProblem> {
        let remedy = format!("so nothing has been deleted. {VANISHED_REMEDY}");
        let drops_withheld =
            self.drops_withheld.as_ref().map(|why| problem_in("sync_deletes")(format!("{why}, {remedy}").into()));
        drops_withheld.or(self.unreadable.as_ref().map(|(why, _)| problem_in("compact")(why.as_str().into())))
    }

    /// Takes the open table out of `self`, or else opens it. `None` until the lake has the table as it is defined now.
    async fn open(&mut self) -> Result<Option<OpenTable<'a>>, Failure> {
        if let Some(mut open) = self.open.take() {
            open.maintenance.writer.log_mut().refresh().await?;
            return Ok(Some(open));
        }
        let Some(mut maintenance) = TableMaintenance::open(&self.context.registrar.lake, self.managed).await? else {
            return Ok(None);
        };
        let uncompacted = maintenance.writer.log_mut().take_changed();
        let completion = CompletionTracker::new(self.context, self.managed, maintenance.writer.log()).await?;
        Ok(Some(OpenTable { maintenance, completion, uncompacted, sweep_from: Some(0) }))
    }

    async fn sync_deletes(&mut self, maintenance: &mut TableMaintenance<'_>) -> Result<(), Failure> {
        let table = &self.managed.table;
        if !table.retention.sync_deletes
            || self.detected_at.is_some_and(|detected_at| detected_at.elapsed() < DETECTION_INTERVAL)
        {
            return Ok(());
        }
        let vanished = self.detector.look(maintenance.writer.log_mut()).await?;
        // Files that are vanishing get their second check in the next pass.
        self.detected_at = vanished.is_some().then(Instant::now);
        let Some(vanished) = vanished else { return Ok(()) };
        self.drops_withheld = vanished.withheld_reason;
        if !vanished.removals.is_empty() {
            self.has_requested_detection = false;
            let topic = self.context.registrar.cluster.name(&table.topic.name);
            for (partition, size) in maintenance.drop_vanished(Some(&topic), &vanished.removals).await? {
                info!(%table, partition, size.rows, "its folder has been removed, so the partition is dropped");
            }
        }
        Ok(())
    }

    async fn retain(&self, maintenance: &mut TableMaintenance<'_>, client: &Client) -> Result<(), Failure> {
        let Some(Expired { partitions, job }) = maintenance.expire().await? else { return Ok(()) };
        let table = &self.managed.table;
        let mut digest = Digest::new(Event::PartitionDeleted);
        for (partition, size) in &partitions {
            digest.add(|| {
                crate::drops::deletion_detail(table, partition, size.rows, "retain", "it is older than `retain`")
            });
        }
        job.record(client, &self.context.pipeline).await?;
        Ok(self.context.outbox().post(client, &digest).await?)
    }

    /// Applies `retain` to a table with `lake: false`, which has no Delta log to commit a drop to.
    async fn retain_in_postgres(&mut self, client: &mut Client) -> Result<(), Failure> {
        let table = &self.managed.table;
        let started = Timestamp::now();
        let Some(horizon) = self.managed.horizon(started) else { return Ok(()) };
        if self.horizon.as_ref() == Some(&horizon) {
            return Ok(());
        }
        let transaction = drops::begin(client, table).await?;
        let before = drops::applied(&transaction, table).await?;
        let mut after = before.clone();
        after.expire_before(&horizon);
        let rows = drops::apply(&transaction, table, [&before, &after], None).await?.cast_signed();
        if rows > 0 {
            let job = Job::done("retain", &table.name, format!("before {horizon}"), started, rows);
            job.record(&transaction, &self.context.pipeline).await?;
        }
        transaction.commit().await.map_err(PostgresError::from)?;
        self.horizon = Some(horizon);
        Ok(())
    }

    async fn compact(
        &mut self,
        open: &mut OpenTable<'_>,
        client: &Client,
        rest_until: &mut Instant,
    ) -> Result<(), Failure> {
        if self.unreadable.as_ref().is_some_and(|(_, since)| since.elapsed() < RETRY_UNREADABLE_AFTER) {
            return Ok(());
        }
        self.unreadable = None;
        for partition in open.uncompacted.clone() {
            while *rest_until < Instant::now() + MAX_REST_OWED {
                let activity = open.maintenance.activity(&partition);
                let began = Instant::now();
                let outcome = open.maintenance.compact(&partition, activity).await;
                *rest_until = Instant::now().max(*rest_until) + REST_FACTOR * began.elapsed();
                match outcome {
                    Ok(Some(job)) => {
                        job.record(client, &self.context.pipeline).await?;
                        continue;
                    }
                    // Other partitions stay listed, because their files become worth joining as the partition goes
                    // quiet.
                    Ok(None) if activity == Activity::Ended => drop(open.uncompacted.remove(&partition)),
                    Ok(None) => {}
                    // The table's columns may have changed, so the table is opened anew.
                    Err(error @ LakeError::Overtaken { .. }) => return Err(error.into()),
                    Err(error @ LakeError::Unreadable { .. }) => self.note_unreadable(&error),
                    Err(error) => return Err(error.into()),
                }
                break;
            }
        }
        Ok(())
    }

    /// Records a file that compaction cannot read. Under `sync_deletes` its folder may have been removed on purpose, so
    /// the deletion detector gets one chance to explain it before it counts as a problem.
    fn note_unreadable(&mut self, error: &LakeError) {
        if self.managed.table.retention.sync_deletes && (self.detected_at.is_none() || !self.has_requested_detection) {
            self.detected_at = None;
            self.has_requested_detection = true;
        } else {
            self.unreadable = Some((error.to_string(), Instant::now()));
        }
    }
}

impl OpenTable<'_> {
    async fn sweep_if_due(&mut self) -> Result<(), Failure> {
        if self.sweep_from.is_some_and(|due| due <= self.maintenance.writer.log().version()) {
            let is_undecided = self.maintenance.writer.sweep().await?;
            // A file that is not in the log may belong to a commit that is under way. Whether it was abandoned shows
            // only once the log has its next version.
            self.sweep_from = is_undecided.then(|| self.maintenance.writer.log().version() + 1);
            // The sweep has refreshed the log.
            self.absorb_changes();
        }
        Ok(())
    }

    /// Passes the partitions that have changed in the log on to compaction and to the completion tracker.
    fn absorb_changes(&mut self) {
        let changed = self.maintenance.writer.log_mut().take_changed();
        self.completion.note_changed(&changed);
        self.uncompacted.extend(changed);
        let log = self.maintenance.writer.log();
        self.uncompacted.retain(|partition| log.size_of(partition).files > 1);
    }
}
