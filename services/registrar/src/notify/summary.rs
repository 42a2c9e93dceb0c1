//! The daily summary. Its row in `tidemark.runs` says that a day's has been made.

use std::time::Duration;

use serde_json::json;
use tidemark_catalog::runs;
use tidemark_catalog::runs::{Job, Total};
use tidemark_config::Event;
use tidemark_notify::{Detail, Digest};
use tidemark_postgres::{Client, PostgresError};
use tidemark_types::{Timestamp, counted};
use tidemark_workers::{Failure, Worker};

use crate::Charge;

const LOOK_EVERY: Duration = Duration::from_secs(10);

pub(super) fn keep(charge: &Charge, worker: &Worker) -> Result<(), Failure> {
    let (mut client, mut done) = (charge.connect(worker)?, None);
    worker.ready();
    loop {
        if let Some((day, times)) =
            charge.notify.summary_due(Timestamp::now()).filter(|(day, _)| done.as_ref() != Some(day))
            && worker.block_on(runs::was_running(&client, &charge.pipeline, times[1]))?
        {
            worker.block_on(summarise(charge, &mut client, &day, times))?;
            done = Some(day);
        }
        if !worker.pause(LOOK_EVERY) {
            return Ok(());
        }
    }
}

async fn summarise(
    charge: &Charge,
    client: &mut Client,
    day: &str,
    times: [Timestamp; 2],
) -> Result<(), PostgresError> {
    let (pipeline, started) = (&charge.pipeline, Timestamp::now());
    let [loads, jobs] = runs::totals(client, pipeline, times).await?;
    let sum = |part: fn(&Total) -> i64| loads.iter().map(part).sum::<i64>();
    let (count, failed, rows) = (sum(|it| it.runs), sum(|it| it.failed), sum(|it| it.rows));
    let headline = format!(
        "Daily summary of {day}: {}, {failed} failed, {} accepted",
        counted(count, "load"),
        counted(rows, "row")
    );
    let mut lines = vec![format!("from {} to {}", times[0], times[1])];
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
    let facts =
        json!({"day": day, "loads": count, "failed": failed, "accepted": rows, "rejected": sum(|it| it.rejected)});

    let transaction = client.transaction().await?;
    let job = Job {
        id: format!("summary/{pipeline}/{day}"),
        table: None,
        ..Job::done("summary", "", day.to_owned(), started, rows)
    };
    if job.record(&transaction, pipeline).await? {
        charge
            .outbox()
            .post(&transaction, &Digest::of(Event::DailySummary, Detail::new(&headline, lines, facts)))
            .await?;
    }
    Ok(transaction.commit().await?)
}
