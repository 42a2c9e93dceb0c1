//! What the registrar does all day, done once around a run.

use std::time::Duration;

use anyhow::{Result, bail};
use tidemark_catalog::runs::Job;
use tidemark_delta::{Lake, Pace, Watch};
use tidemark_plan::Tended;
use tidemark_types::Timestamp;

/// Between two looks at a folder that is being removed.
const SETTLE: Duration = Duration::from_millis(500);

/// Before anything is loaded, so that the file of a folder that has been removed loads again.
pub async fn sync_deletes(lake: &Lake, tended: &Tended) -> Result<Vec<Job>> {
    let (table, started, mut watch) = (&tended.table, Timestamp::now(), Watch::default());
    let writer = if table.keeping.sync_deletes { lake.caretaker(table).await? } else { None };
    let Some(mut writer) = writer else { return Ok(Vec::new()) };
    let vanished = loop {
        match watch.look(writer.log_mut()).await? {
            Some(vanished) => break vanished,
            None => tokio::time::sleep(SETTLE).await,
        }
    };
    if let Some(why) = vanished.held {
        bail!(
            "{table}: {why}, so nothing has been deleted or loaded. Put the files back, or run `tidemark partitions drop`"
        );
    }
    let dropped = writer.drop_partitions(tended, None, &vanished.removals).await?.into_iter();
    Ok(dropped.map(|(partition, size)| Job::done("sync_deletes", &table.name, partition, started, size.rows)).collect())
}

/// After the windows have counted every row.
pub async fn tidy(lake: &Lake, tended: &Tended) -> Result<Vec<Job>> {
    let (name, now, mut jobs) = (&tended.table.name, Timestamp::now(), Vec::new());
    let Some(mut writer) = lake.caretaker(&tended.table).await? else { return Ok(jobs) };
    let expired = writer.expire(tended, now).await?;
    let rows = expired.values().map(|size| size.rows).sum();
    jobs.extend(expired.keys().next_back().map(|last| Job::done("retain", name, format!("up to {last}"), now, rows)));

    let has_ended = |partition: &String| tended.end_of(partition).is_some_and(|end| end <= now);
    let partitions = Vec::from_iter(writer.log().partitions().keys().cloned());
    for partition in &partitions {
        let (pace, mut started) = (if has_ended(partition) { Pace::Ended } else { Pace::Busy }, Timestamp::now());
        while let Some(before) = writer.compact(partition, pace).await? {
            jobs.push(Job::done("compact", name, format!("{partition}: {} files", before.files), started, before.rows));
            started = Timestamp::now();
        }
    }
    let completed = writer.log().completed().await?;
    writer
        .mark_complete(&Vec::from_iter(
            partitions.into_iter().filter(|it| has_ended(it) && !completed.contains_key(it)),
        ))
        .await?;
    Ok(jobs)
}
