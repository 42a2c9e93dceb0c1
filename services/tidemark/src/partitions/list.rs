//! The partitions as the lake has them, so that no server is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::Serialize;
use tidemark_config::Pipeline;
use tidemark_delta::{ColumnStats, Lake, Size};
use tidemark_schema::Table;

use crate::cli::PlaceArgs;
use crate::data_folder::DataFolder;
use crate::{deployment, instance, text};

/// Named as in `tidemark.partitions`.
#[derive(Serialize)]
struct Listed {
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

pub(super) async fn list(name: Option<&str>, place: &PlaceArgs, json: bool) -> Result<()> {
    let (file, data) = (place.pipeline.as_deref(), &place.data.path);
    let lake = DataFolder::open(data)?.lake()?;
    let all = |pipeline: Pipeline| Vec::from_iter(pipeline.lake_products().map(|it| Arc::clone(&it.table)));
    let tables = match (name, file) {
        (Some(name), _) if name.contains('.') && !name.contains('/') => {
            vec![Arc::clone(&deployment::lake_table(name, place)?.1.table)]
        }
        (_, Some(file)) => all(Pipeline::load(file)?),
        (Some(name), None) => all(deployment::pipeline_by_name_or_path(Path::new(name), data)?),
        (None, None) => {
            let names: BTreeSet<_> =
                instance::remembered(data).into_iter().flat_map(|card| card.pipelines.into_keys()).collect();
            names.iter().map(|name| deployment::pipeline(name, data).map(all)).collect::<Result<Vec<_>>>()?.concat()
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

async fn partitions(lake: &Lake, table: &Table) -> Result<Vec<Listed>> {
    let Some(log) = lake.log(table).await? else { return Ok(Vec::new()) };
    let (completed, drops) = (log.completed().await?, log.drops());
    let listed = |partition: &String| {
        let Size { files, rows, bytes } = log.size_of(partition);
        let deleted_at = drops.partitions.get(partition).filter(|_| files == 0).map(|dropped| dropped.at);
        let folder = table.partitioning.as_ref().map(|it| format!("/{}={partition}", it.name)).unwrap_or_default();
        Listed {
            pipeline: table.namespace.clone(),
            table_name: table.name.clone(),
            partition: partition.clone(),
            path: lake.address(table) + &folder,
            status: if files == 0 { "deleted" } else { "active" },
            files,
            row_count: rows,
            bytes,
            updated_at: log
                .files_in(partition)
                .map(|file| file.written)
                .max()
                .or(deleted_at)
                .map(|time| time.to_string()),
            completed_at: completed.get(partition).map(ToString::to_string),
            deleted_at: deleted_at.map(|time| time.to_string()),
            columns: if files == 0 {
                BTreeMap::new()
            } else {
                ColumnStats::of(&table.columns, log.files_in(partition))
            },
        }
    };
    Ok(BTreeSet::from_iter(log.partitions().keys().chain(drops.partitions.keys())).into_iter().map(listed).collect())
}

fn row(it: Listed) -> [String; 8] {
    let [files, rows, bytes] = [it.files, it.row_count, it.bytes].map(|number| text::grouped(number.cast_unsigned()));
    let updated = it
        .updated_at
        .unwrap_or_default()
        .chars()
        .take("2026-01-01T00:00:00".len())
        .collect::<String>()
        .replace('T', " ");
    let (table, complete) =
        (format!("{}.{}", it.pipeline, it.table_name), if it.completed_at.is_some() { "yes" } else { "" });
    [table, text::inert(&it.partition), it.status.to_owned(), files, rows, bytes, updated, complete.to_owned()]
}
