//! When each step of one table's maintenance is taken, beside the table's live writers.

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

use super::Trouble;
use super::completion::Completion;
use crate::Charge;

const WATCH_EVERY: Duration = Duration::from_secs(10);
/// After each piece of compaction it rests this many times as long, so that it takes a third of a core at most.
const REST: u32 = 2;
/// Small pieces may follow each other until they owe this much rest.
const REST_ON_CREDIT: Duration = Duration::from_secs(2);
const RETRY_UNREADABLE_AFTER: Duration = Duration::from_secs(60);

pub(super) struct MaintenanceSchedule<'a> {
    charge: &'a Charge,
    managed: &'a ManagedTable,
    open: Option<Open<'a>>,
    watch: DeletionDetector,
    watched: Option<Instant>,
    has_asked_watch: bool,
    /// Why files that have vanished are not followed.
    held: Option<String>,
    /// Why compaction has had to leave a partition, and since when.
    unreadable: Option<(String, Instant)>,
    /// For a table that only Postgres has.
    horizon: Option<String>,
}

struct Open<'a> {
    maintenance: TableMaintenance<'a>,
    completion: Completion<'a>,
    /// The partitions that may have files to join.
    untidy: BTreeSet<String>,
    /// The version from which on a sweep is due. The last leader may have died before it had moved its files away, and
    /// those who read the folder would count them twice.
    sweep_from: Option<u64>,
}

fn trouble(job: &'static str) -> impl Fn(Failure) -> Trouble {
    move |cause| Trouble { job, cause }
}

impl<'a> MaintenanceSchedule<'a> {
    pub fn new(charge: &'a Charge, managed: &'a ManagedTable) -> Self {
        let (watch, watched, held, unreadable, horizon) = Default::default();
        Self { charge, managed, open: None, watch, watched, has_asked_watch: false, held, unreadable, horizon }
    }

    /// After an error, all is read anew. Compaction waits until `rested`, and moves that on.
    pub async fn turn(&mut self, client: &mut Client, rested: &mut Instant) -> Result<(), Trouble> {
        if !self.managed.table.sinks.lake {
            return self.retain_in_postgres(client).await.map_err(trouble("retain"));
        }
        let job = if self.managed.table.retention.sync_deletes { "sync_deletes" } else { "upkeep" };
        let Some(mut open) = self.open().await.map_err(trouble(job))? else { return Ok(()) };
        self.sync_deletes(&mut open.maintenance).await.map_err(trouble("sync_deletes"))?;
        self.retain(&mut open.maintenance, client).await.map_err(trouble("retain"))?;
        open.take_news();
        self.compact(&mut open, client, rested).await.map_err(trouble("compact"))?;
        open.take_news();
        open.sweep_if_due().await.map_err(trouble("upkeep"))?;
        let Open { maintenance, completion, untidy, .. } = &mut open;
        completion.advance(&mut maintenance.writer, untidy, client).await.map_err(trouble("complete"))?;
        self.open = Some(open);
        Ok(())
    }

    /// What lasts although the turns go well.
    pub fn standing_trouble(&self) -> Option<Trouble> {
        let remedy = format!("so nothing has been deleted. {VANISHED_REMEDY}");
        let held = self.held.as_ref().map(|why| trouble("sync_deletes")(format!("{why}, {remedy}").into()));
        held.or(self.unreadable.as_ref().map(|(why, _)| trouble("compact")(why.as_str().into())))
    }

    async fn open(&mut self) -> Result<Option<Open<'a>>, Failure> {
        if let Some(mut open) = self.open.take() {
            open.maintenance.writer.log_mut().refresh().await?;
            return Ok(Some(open));
        }
        let Some(mut maintenance) = TableMaintenance::open(&self.charge.registrar.lake, self.managed).await? else {
            return Ok(None);
        };
        let untidy = maintenance.writer.log_mut().take_changed();
        let completion = Completion::new(self.charge, self.managed, maintenance.writer.log()).await?;
        Ok(Some(Open { maintenance, completion, untidy, sweep_from: Some(0) }))
    }

    async fn sync_deletes(&mut self, maintenance: &mut TableMaintenance<'_>) -> Result<(), Failure> {
        let table = &self.managed.table;
        if !table.retention.sync_deletes || self.watched.is_some_and(|watched| watched.elapsed() < WATCH_EVERY) {
            return Ok(());
        }
        let vanished = self.watch.look(maintenance.writer.log_mut()).await?;
        // Files that are vanishing get their second look at the next turn.
        self.watched = vanished.is_some().then(Instant::now);
        let Some(vanished) = vanished else { return Ok(()) };
        self.held = vanished.held;
        if !vanished.removals.is_empty() {
            self.has_asked_watch = false;
            let topic = self.charge.registrar.cluster.name(&table.topic.name);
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
            digest.add(|| crate::drops::deleted(table, partition, size.rows, ("retain", "it is older than `retain`")));
        }
        job.record(client, &self.charge.pipeline).await?;
        Ok(self.charge.outbox().post(client, &digest).await?)
    }

    async fn retain_in_postgres(&mut self, client: &mut Client) -> Result<(), Failure> {
        let (table, started) = (&self.managed.table, Timestamp::now());
        let Some(horizon) = self.managed.horizon(started).filter(|it| self.horizon.as_ref() != Some(it)) else {
            return Ok(());
        };
        let transaction = drops::begin(client, table).await?;
        let before = drops::applied(&transaction, table).await?;
        let mut after = before.clone();
        after.expire_before(&horizon);
        let rows = drops::apply(&transaction, table, [&before, &after], None).await?.cast_signed();
        if rows > 0 {
            let job = Job::done("retain", &table.name, format!("before {horizon}"), started, rows);
            job.record(&transaction, &self.charge.pipeline).await?;
        }
        transaction.commit().await.map_err(PostgresError::from)?;
        self.horizon = Some(horizon);
        Ok(())
    }

    async fn compact(&mut self, open: &mut Open<'_>, client: &Client, rested: &mut Instant) -> Result<(), Failure> {
        if self.unreadable.as_ref().is_some_and(|(_, since)| since.elapsed() < RETRY_UNREADABLE_AFTER) {
            return Ok(());
        }
        self.unreadable = None;
        for partition in open.untidy.clone() {
            while *rested < Instant::now() + REST_ON_CREDIT {
                let activity = open.maintenance.activity(&partition);
                let began = Instant::now();
                let outcome = open.maintenance.compact(&partition, activity).await;
                *rested = Instant::now().max(*rested) + REST * began.elapsed();
                match outcome {
                    Ok(Some(job)) => {
                        job.record(client, &self.charge.pipeline).await?;
                        continue;
                    }
                    Ok(None) if activity == Activity::Ended => drop(open.untidy.remove(&partition)),
                    Ok(None) => {}
                    // Its columns may have changed, so the table is opened anew.
                    Err(error @ LakeError::Overtaken { .. }) => return Err(error.into()),
                    Err(error @ LakeError::Unreadable { .. }) => self.note_unreadable(&error),
                    Err(error) => return Err(error.into()),
                }
                break;
            }
        }
        Ok(())
    }

    /// Where folders may be removed, the watch first gets to say what has become of the file.
    fn note_unreadable(&mut self, error: &LakeError) {
        if self.managed.table.retention.sync_deletes && (self.watched.is_none() || !self.has_asked_watch) {
            (self.watched, self.has_asked_watch) = (None, true);
        } else {
            self.unreadable = Some((error.to_string(), Instant::now()));
        }
    }
}

impl Open<'_> {
    async fn sweep_if_due(&mut self) -> Result<(), Failure> {
        if self.sweep_from.is_some_and(|due| due <= self.maintenance.writer.log().version()) {
            let is_undecided = self.maintenance.writer.sweep().await?;
            self.sweep_from = is_undecided.then(|| self.maintenance.writer.log().version() + 1);
            // The sweep has refreshed the log.
            self.take_news();
        }
        Ok(())
    }

    fn take_news(&mut self) {
        let changed = self.maintenance.writer.log_mut().take_changed();
        self.completion.changed(&changed);
        self.untidy.extend(changed);
        let log = self.maintenance.writer.log();
        self.untidy.retain(|partition| log.size_of(partition).files > 1);
    }
}
