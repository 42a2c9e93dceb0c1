//! Lists partitions from the lake's Delta logs, so that no server is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::Serialize;
use tidemark_config::Pipeline;
use tidemark_delta::{ColumnStats, Lake, Size};
use tidemark_schema::Table;

use crate::cli::PipelineLocationArgs;
use crate::data_folder::DataFolder;
use crate::{deployment, instance, text};

/// One partition. The fields are named as in `tidemark.partitions`.
#[derive(Serialize)]
struct ListedPartition {
    pipeline: String,
    table_name: String,
    partition: String,
    path: String,
    status: &'static str,
    files: i64,
    row_count: i64,
    bytes: i64,
    updated_at: Option<String>,
    completed_at: Option<String>,
    deleted_at: Option<String>,
    columns: BTreeMap<String, ColumnStats>,
}

pub(super) async fn list(name: Option<&str>, location: &PipelineLocationArgs, json: bool) -> Result<()> {
    let file = location.pipeline.as_deref();
    let data = &location.data.path;
    let lake = DataFolder::open(data)?.lake()?;
    let tables_of =
        |pipeline: Pipeline| Vec::from_iter(pipeline.lake_products().map(|product| Arc::clone(&product.table)));
    let tables = match (name, file) {
        (Some(name), _) if name.contains('.') && !name.contains('/') => {
            let (_, product) = deployment::lake_table(name, location)?;
            vec![Arc::clone(&product.table)]
        }
        (_, Some(file)) => tables_of(Pipeline::load(file)?),
        (Some(name), None) => tables_of(deployment::pipeline_by_name_or_path(Path::new(name), data)?),
        (None, None) => {
            let names: BTreeSet<_> =
                instance::running_or_ended(data).into_iter().flat_map(|info| info.pipelines.into_keys()).collect();
            let mut tables = Vec::new();
            for name in &names {
                tables.extend(tables_of(deployment::pipeline(name, data)?));
            }
            tables
        }
    };
    let mut listed = Vec::new();
    for table in tables {
        listed.extend(partitions(&lake, &table).await?);
    }
    let headings = ["table", "partition", "status", "files", "rows", "bytes", "updated", "complete"];
    let shown =
        if json { serde_json::to_string_pretty(&listed)? } else { text::table(headings, listed.into_iter().map(row)) };
    Ok(writeln!(std::io::stdout(), "{shown}")?)
}

async fn partitions(lake: &Lake, table: &Table) -> Result<Vec<ListedPartition>> {
    let Some(log) = lake.log(table).await? else { return Ok(Vec::new()) };
    let completed = log.completed().await?;
    let drops = log.drops();
    let listed = |partition: &String| {
        let Size { files, rows, bytes } = log.size_of(partition);
        let deleted_at = match drops.partitions.get(partition) {
            Some(dropped) if files == 0 => Some(dropped.at),
            _ => None,
        };
        let last_written = log.files_in(partition).map(|file| file.written).max();
        let folder = match &table.partitioning {
            Some(partitioning) => format!("/{}={partition}", partitioning.name),
            None => String::new(),
        };
        ListedPartition {
            pipeline: table.namespace.clone(),
            table_name: table.name.clone(),
            partition: partition.clone(),
            path: lake.address(table) + &folder,
            status: if files == 0 { "deleted" } else { "active" },
            files,
            row_count: rows,
            bytes,
            updated_at: last_written.or(deleted_at).map(|time| time.to_string()),
            completed_at: completed.get(partition).map(ToString::to_string),
            deleted_at: deleted_at.map(|time| time.to_string()),
            columns: if files == 0 {
                BTreeMap::new()
            } else {
                ColumnStats::of(&table.columns, log.files_in(partition))
            },
        }
    };
    let values = BTreeSet::from_iter(log.partitions().keys().chain(drops.partitions.keys()));
    Ok(values.into_iter().map(listed).collect())
}

fn row(listed: ListedPartition) -> [String; 8] {
    let [files, rows, bytes] =
        [listed.files, listed.row_count, listed.bytes].map(|number| text::grouped(number.cast_unsigned()));
    let updated = listed.updated_at.unwrap_or_default();
    let to_the_second: String = updated.chars().take("2026-01-01T00:00:00".len()).collect();
    let updated = to_the_second.replace('T', " ");
    let table = format!("{}.{}", listed.pipeline, listed.table_name);
    let complete = if listed.completed_at.is_some() { "yes" } else { "" };
    [
        table,
        text::escape_controls(&listed.partition),
        listed.status.to_owned(),
        files,
        rows,
        bytes,
        updated,
        complete.to_owned(),
    ]
}
