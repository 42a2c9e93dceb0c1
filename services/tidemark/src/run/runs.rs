//! Appends jobs to the lake's `tidemark.runs`, and findings to `tidemark.checks`. A pipeline has no [`Table`] for these
//! two, so each function takes `loads`, the definition of `tidemark.loads`, and derives its table from that.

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

/// Appends the jobs that are not there yet. A row's values are in the order of [`columns::runs`].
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
    let table = table_like(loads, "runs", columns::runs(), "run_date", "started_at");
    add_new(lake, table, jobs.into_iter().map(row)).await
}

/// Appends the findings that are not there yet. A row's values are in the order of [`columns::checks`].
pub async fn record_findings(lake: &Lake, loads: &Table, pipeline: &str, findings: Vec<Finding>) -> Result<()> {
    if findings.is_empty() {
        return Ok(());
    }
    let row = |finding: Finding| {
        vec![
            finding.id.into(),
            pipeline.into(),
            finding.table.into(),
            finding.version.into(),
            finding.run_id.into(),
            finding.name.into(),
            finding.kind.into(),
            finding.on_fail.as_str().into(),
            Value::Bool(finding.passed),
            finding.observed.map_or(Value::Null, Value::Float),
            finding.detail.into(),
            Value::Timestamp(finding.checked_at),
            Value::Int(1),
        ]
    };
    let table = table_like(loads, "checks", columns::checks(), "check_date", "checked_at");
    add_new(lake, table, findings.into_iter().map(row)).await
}

/// A table that is laid out like `loads`, with its first column as the key. It is partitioned by the day of
/// `time_column`, in folders named `partition_name`.
fn table_like(
    loads: &Table,
    name: &str,
    columns: Vec<Column>,
    partition_name: &str,
    time_column: &'static str,
) -> Arc<Table> {
    let partitioning = loads.partitioning.clone().map(|by_day| Partitioning {
        name: partition_name.to_owned(),
        of: time_column,
        ..by_day
    });
    let name = name.to_owned();
    let key = vec![columns[0].name.clone()];
    Arc::new(Table { name, kind: TableKind::Runs, columns, key, partitioning, ..loads.clone() })
}

/// Appends the rows whose key the table does not have yet.
async fn add_new(lake: &Lake, table: Arc<Table>, rows: impl Iterator<Item = Vec<Value<'_>>>) -> Result<()> {
    let mut writer = lake.writer(&table).await?;
    let mut known_keys = HashSet::new();
    writer.sweep_alone().await?;
    let remember = |rows: arrow::array::RecordBatch| {
        known_keys.extend(rows.column(0).as_string::<i32>().iter().flatten().map(str::to_owned));
        std::future::ready(Ok(()))
    };
    writer.reader().all_rows(writer.log()).try_for_each(remember).await?;
    let mut new = RowsBuilder::new(&table.columns);
    for row in rows {
        let is_new = matches!(&row[0], Value::Text(key) if known_keys.insert(key.to_string()));
        if is_new {
            new.push(row)?;
        }
    }
    let commit = writer.stage(&[new.finish()?]).await?;
    if !commit.add.is_empty() {
        writer.commit(&commit).await?;
    }
    Ok(())
}
