//! The lake's `tidemark.runs`.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::AsArray;
use tidemark_lake::Lake;
use tidemark_pipeline::{Kind, Partitioning, Table, columns};
use tidemark_postgres::runs::Job;
use tidemark_values::{RowsBuilder, Value};

/// Adds those of the jobs that it does not have. It is laid out as the table of loads is.
pub async fn record(lake: &Lake, loads: &Table, pipeline: &str, jobs: Vec<Job>) -> Result<()> {
    let partitioning = loads.partitioning.clone().map(|by_day| Partitioning {
        name: "run_date".to_owned(),
        of: "started_at",
        ..by_day
    });
    let (name, key) = ("runs".to_owned(), vec!["run_id".to_owned()]);
    let table =
        Arc::new(Table { name, kind: Kind::Runs, columns: columns::runs(), key, partitioning, ..loads.clone() });
    let (mut writer, mut known) = (lake.writer(&table).await?, HashSet::new());
    writer.sweep_alone().await?;
    for file in Vec::from_iter(writer.log().files().cloned()) {
        for rows in writer.batches(&file).await? {
            known.extend(rows?.column(0).as_string::<i32>().iter().flatten().map(str::to_owned));
        }
    }
    let mut rows = RowsBuilder::new(&table.columns);
    for job in jobs.iter().filter(|job| !known.contains(&job.id)) {
        rows.push([
            job.id.as_str().into(),
            pipeline.into(),
            job.name.into(),
            job.table.as_deref().into(),
            job.detail.as_deref().into(),
            Value::Timestamp(job.started),
            Value::Timestamp(job.ended),
            Value::Float((job.ended.micros() - job.started.micros()) as f64 / 1e6),
            Value::Int(job.rows),
            if job.error.is_none() { "succeeded" } else { "failed" }.into(),
            job.error.as_deref().into(),
            Value::Int(1),
        ])?;
    }
    let commit = writer.stage(&[rows.finish()?]).await?;
    if !commit.add.is_empty() {
        writer.commit(&commit).await?;
    }
    Ok(())
}
