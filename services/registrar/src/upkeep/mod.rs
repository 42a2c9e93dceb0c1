//! Maintains the lake's tables while their writers run. Nothing here needs the leader lock to be safe: the lock only
//! keeps two copies of the service from doing the same work.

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

use crate::PipelineContext;

const POLL_INTERVAL: Duration = Duration::from_secs(5);
const LEADER_TIMEOUT: Duration = Duration::from_secs(300);
/// A failure is reported once this many passes in a row have failed.
const FAILURES_BEFORE_REPORT: u32 = 3;

/// Why a table is not being maintained.
struct MaintenanceProblem {
    /// The step that has failed, as `tidemark.runs` names it.
    job: &'static str,
    cause: Failure,
}

/// A table's maintenance schedule, and the state of its failure reporting.
struct MaintainedTable<'a> {
    managed: &'a ManagedTable,
    schedule: Option<MaintenanceSchedule<'a>>,
    consecutive_failures: u32,
    /// Whether the present problem has been recorded and notified, which happens once for each spell of trouble.
    is_reported: bool,
    up: Gauges<1>,
}

pub(crate) fn run(context: &PipelineContext, worker: &Worker) -> Result<(), Failure> {
    let stored_tables =
        context.tables.iter().filter(|managed| managed.table.sinks.lake || managed.table.sinks.postgres);
    let mut tables: Vec<_> = stored_tables.map(MaintainedTable::new).collect();
    // Compaction of all the tables shares one budget of time: each piece of work moves this further on.
    let mut rest_until = Instant::now();
    context.run_as_leader("upkeep", LEADER_TIMEOUT, worker, |client| {
        let mut warnings = Vec::new();
        for table in &mut tables {
            if worker.is_stopping() {
                break;
            }
            warnings.extend(worker.block_on(table.run_pass(context, client, &mut rest_until))?);
        }
        // The first table must not always be the one that gets the time for compaction.
        tables.rotate_left(1);
        warnings.sort();
        worker.show(&warnings);
        Ok(POLL_INTERVAL)
    })
}

impl<'a> MaintainedTable<'a> {
    fn new(managed: &'a ManagedTable) -> Self {
        let up = Gauges::new([&metrics::UPKEEP_UP], &[&managed.table.namespace, &managed.table.name]);
        Self { managed, schedule: None, consecutive_failures: 0, is_reported: false, up }
    }

    /// Runs one maintenance pass, and returns a warning if the table has a problem. Fails only if the problem cannot
    /// be recorded.
    async fn run_pass(
        &mut self,
        context: &'a PipelineContext,
        client: &mut Client,
        rest_until: &mut Instant,
    ) -> Result<Option<String>, Failure> {
        let table = &self.managed.table;
        let started = Timestamp::now();
        let schedule = self.schedule.get_or_insert_with(|| MaintenanceSchedule::new(context, self.managed));
        let outcome = schedule.run_pass(client, rest_until).await;
        self.consecutive_failures = if outcome.is_err() { self.consecutive_failures + 1 } else { 0 };
        let problem = match outcome {
            Err(problem) if self.consecutive_failures >= FAILURES_BEFORE_REPORT => Some(problem),
            Err(_) => None,
            Ok(()) => schedule.remaining_problem(),
        };
        self.up.set([Some(if problem.is_none() { 1.0 } else { 0.0 })]);
        let was_reported = std::mem::replace(&mut self.is_reported, problem.is_some());
        let Some(MaintenanceProblem { job, cause }) = problem else { return Ok(None) };
        if !was_reported {
            let failed =
                Job { error: Some(cause.to_string()), ..Job::done(job, &table.name, String::new(), started, 0) };
            failed.record(client, &context.pipeline).await?;
            let facts = json!({"table": table.name, "job": job, "error": failed.error});
            let detail = Detail::new(&format!("Upkeep failed: {job} of {}", table.name), [cause.to_string()], facts);
            context.outbox().post(client, &Digest::of(Event::UpkeepFailed, detail)).await?;
        }
        Ok(Some(format!("{job} of {table}: {cause}")))
    }
}
