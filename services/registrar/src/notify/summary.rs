//! The daily summary. A row in `tidemark.runs` records that a day's summary has been made.

use std::time::Duration;

use serde_json::json;
use tidemark_catalog::runs;
use tidemark_catalog::runs::{Job, Total};
use tidemark_config::Event;
use tidemark_notify::{Detail, Digest};
use tidemark_postgres::{Client, PostgresError};
use tidemark_types::{Timestamp, counted};
use tidemark_workers::{Failure, Worker};

use crate::PipelineContext;

const POLL_INTERVAL: Duration = Duration::from_secs(10);

pub(super) fn run(context: &PipelineContext, worker: &Worker) -> Result<(), Failure> {
    let mut client = context.connect(worker)?;
    let mut summarised_day = None;
    worker.ready();
    loop {
        if let Some((day, [from, until])) = context.notify.summary_due(Timestamp::now())
            && summarised_day.as_ref() != Some(&day)
            && worker.block_on(runs::was_running(&client, &context.pipeline, until))?
        {
            worker.block_on(summarise(context, &mut client, &day, from, until))?;
            summarised_day = Some(day);
        }
        if !worker.pause(POLL_INTERVAL) {
            return Ok(());
        }
    }
}

async fn summarise(
    context: &PipelineContext,
    client: &mut Client,
    day: &str,
    from: Timestamp,
    until: Timestamp,
) -> Result<(), PostgresError> {
    let pipeline = &context.pipeline;
    let started = Timestamp::now();
    let [loads, jobs] = runs::totals(client, pipeline, [from, until]).await?;
    let sum = |part: fn(&Total) -> i64| loads.iter().map(part).sum::<i64>();
    let count = sum(|total| total.runs);
    let failed = sum(|total| total.failed);
    let rows = sum(|total| total.rows);
    let rejected = sum(|total| total.rejected);
    let headline = format!(
        "Daily summary of {day}: {}, {failed} failed, {} accepted",
        counted(count, "load"),
        counted(rows, "row")
    );
    let mut lines = vec![format!("from {from} to {until}")];
    lines.extend(loads.iter().map(|Total { name, runs, failed, rows, rejected }| {
        format!(
            "{name}: {}, {failed} failed, {} accepted, {rejected} rejected",
            counted(*runs, "load"),
            counted(*rows, "row")
        )
    }));
    lines.extend(jobs.iter().map(|Total { name, runs, failed, rows, .. }| {
        format!("{name}: {}, {failed} failed, {}", counted(*runs, "job"), counted(*rows, "row"))
    }));
    let facts = json!({"day": day, "loads": count, "failed": failed, "accepted": rows, "rejected": rejected});

    let transaction = client.transaction().await?;
    let job = Job {
        id: format!("summary/{pipeline}/{day}"),
        table: None,
        ..Job::done("summary", "", day.to_owned(), started, rows)
    };
    if job.record(&transaction, pipeline).await? {
        let digest = Digest::of(Event::DailySummary, Detail::new(&headline, lines, facts));
        context.outbox().post(&transaction, &digest).await?;
    }
    Ok(transaction.commit().await?)
}
