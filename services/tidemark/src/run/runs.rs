//! The lake's `tidemark.runs` and `tidemark.checks`. They are laid out as the table of loads is.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::AsArray;
use futures::TryStreamExt;
use tidemark_catalog::runs::Job;
use tidemark_config::Finding;
use tidemark_delta::Lake;
use tidemark_schema::{Partitioning, Table, TableKind, columns};
use tidemark_types::{Column, RowsBuilder, Value};

pub async fn record(lake: &Lake, loads: &Table, pipeline: &str, jobs: Vec<Job>) -> Result<()> {
    let row = |job: Job| {
        vec![
            job.id.into(),
            pipeline.into(),
            job.name.into(),
            job.table.into(),
            job.detail.into(),
            Value::Timestamp(job.started),
            Value::Timestamp(job.ended),
            Value::Float((job.ended.micros() - job.started.micros()) as f64 / 1e6),
            Value::Int(job.rows),
            if job.error.is_none() { "succeeded" } else { "failed" }.into(),
            job.error.into(),
            Value::Int(1),
            job.version.into(),
            job.inputs.map(|inputs| inputs.to_string()).into(),
        ]
    };
    add_new(lake, beside(loads, "runs", columns::runs(), ["run_date", "started_at"]), jobs.into_iter().map(row)).await
}

pub async fn record_findings(lake: &Lake, loads: &Table, pipeline: &str, findings: Vec<Finding>) -> Result<()> {
    if findings.is_empty() {
        return Ok(());
    }
    let row = |it: Finding| {
        vec![
            it.id.into(),
            pipeline.into(),
            it.table.into(),
            it.version.into(),
            it.run_id.into(),
            it.name.into(),
            it.kind.into(),
            it.on_fail.as_str().into(),
            Value::Bool(it.passed),
            it.observed.map_or(Value::Null, Value::Float),
            it.detail.into(),
            Value::Timestamp(it.checked_at),
            Value::Int(1),
        ]
    };
    let table = beside(loads, "checks", columns::checks(), ["check_date", "checked_at"]);
    add_new(lake, table, findings.into_iter().map(row)).await
}

/// Its first column is its key. The last two names are those of its folders, and of the time that they go by.
fn beside(loads: &Table, name: &str, columns: Vec<Column>, [folders, of]: [&'static str; 2]) -> Arc<Table> {
    let partitioning = loads.partitioning.clone().map(|by_day| Partitioning { name: folders.to_owned(), of, ..by_day });
    let (name, key) = (name.to_owned(), vec![columns[0].name.clone()]);
    Arc::new(Table { name, kind: TableKind::Runs, columns, key, partitioning, ..loads.clone() })
}

/// Adds the rows whose key it does not have.
async fn add_new(lake: &Lake, table: Arc<Table>, rows: impl Iterator<Item = Vec<Value<'_>>>) -> Result<()> {
    let (mut writer, mut known) = (lake.writer(&table).await?, HashSet::new());
    writer.sweep_alone().await?;
    let remember = |rows: arrow::array::RecordBatch| {
        known.extend(rows.column(0).as_string::<i32>().iter().flatten().map(str::to_owned));
        std::future::ready(Ok(()))
    };
    writer.reader().all_rows(writer.log()).try_for_each(remember).await?;
    let mut new = RowsBuilder::new(&table.columns);
    for row in rows.filter(|row| matches!(&row[0], Value::Text(key) if known.insert(key.to_string()))) {
        new.push(row)?;
    }
    let commit = writer.stage(&[new.finish()?]).await?;
    if !commit.add.is_empty() {
        writer.commit(&commit).await?;
    }
    Ok(())
}
