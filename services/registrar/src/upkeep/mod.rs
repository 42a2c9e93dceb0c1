//! Looking after the lake's tables, beside their writers. Nothing here needs the lead to be safe: it only spares two
//! copies the same work.

mod completion;
mod schedule;

use std::time::{Duration, Instant};

use schedule::MaintenanceSchedule;
use serde_json::json;
use tidemark_catalog::runs::Job;
use tidemark_config::Event;
use tidemark_notify::{Detail, Digest};
use tidemark_plan::ManagedTable;
use tidemark_postgres::Client;
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};

use crate::Charge;

const LOOK_EVERY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(300);
/// A failure is worth telling of once it has come this often in a row.
const FAILURES_TO_TELL: u32 = 3;

/// Why a table is not being looked after.
struct Trouble {
    job: &'static str,
    cause: Failure,
}

/// A table's schedule, and how it has fared.
struct Post<'a> {
    managed: &'a ManagedTable,
    schedule: Option<MaintenanceSchedule<'a>>,
    failures: u32,
    is_told: bool,
    up: Gauges<1>,
}

pub(crate) fn keep(charge: &Charge, worker: &Worker) -> Result<(), Failure> {
    let mut posts: Vec<_> =
        charge.tables.iter().filter(|it| it.table.sinks.lake || it.table.sinks.postgres).map(Post::new).collect();
    let mut rested = Instant::now();
    charge.lead("upkeep", PATIENCE, worker, |client| {
        let mut troubles = Vec::new();
        for post in posts.iter_mut().take_while(|_| !worker.is_stopping()) {
            troubles.extend(worker.block_on(post.turn(charge, client, &mut rested))?);
        }
        // The first table must not always be the one that gets the time for compaction.
        posts.rotate_left(1);
        troubles.sort();
        worker.show(&troubles);
        Ok(LOOK_EVERY)
    })
}

impl<'a> Post<'a> {
    fn new(managed: &'a ManagedTable) -> Self {
        let up = Gauges::new([&metrics::UPKEEP_UP], &[&managed.table.namespace, &managed.table.name]);
        Self { managed, schedule: None, failures: 0, is_told: false, up }
    }

    /// Returns the table's trouble, if it has one. Fails only if that cannot be recorded.
    async fn turn(
        &mut self,
        charge: &'a Charge,
        client: &mut Client,
        rested: &mut Instant,
    ) -> Result<Option<String>, Failure> {
        let (table, started) = (&self.managed.table, Timestamp::now());
        let schedule = self.schedule.get_or_insert_with(|| MaintenanceSchedule::new(charge, self.managed));
        let outcome = schedule.turn(client, rested).await;
        self.failures = if outcome.is_err() { self.failures + 1 } else { 0 };
        let trouble = match outcome {
            Err(trouble) => Some(trouble).filter(|_| self.failures >= FAILURES_TO_TELL),
            Ok(()) => schedule.standing_trouble(),
        };
        self.up.set([Some(if trouble.is_none() { 1.0 } else { 0.0 })]);
        let was_told = std::mem::replace(&mut self.is_told, trouble.is_some());
        let Some(Trouble { job, cause }) = trouble else { return Ok(None) };
        if !was_told {
            let failed =
                Job { error: Some(cause.to_string()), ..Job::done(job, &table.name, String::new(), started, 0) };
            failed.record(client, &charge.pipeline).await?;
            let facts = json!({"table": table.name, "job": job, "error": failed.error});
            let detail = Detail::new(&format!("Upkeep failed: {job} of {}", table.name), [cause.to_string()], facts);
            charge.outbox().post(client, &Digest::of(Event::UpkeepFailed, detail)).await?;
        }
        Ok(Some(format!("{job} of {table}: {cause}")))
    }
}
