//! Takes the state of lake tables and keeps the catalog's lists of tables, partitions and loads. The table of loads is
//! fed from a topic, like a pipeline's own tables.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use tidemark_config::Product;
use tidemark_delta::{ColumnStats, Log, Size};
use tidemark_postgres::{PostgresError, begin_shared_schema_change, schema};
use tidemark_schema::{Table, columns};
use tidemark_types::{Column, Span, Timestamp};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Row};

const PARTITIONS_PER_STATEMENT: usize = 500;
const LOADS_PER_DELETION: i64 = 10_000;

/// A lake table, as of the version that its log is at.
pub struct TableState<'a> {
    /// The table, with its description, owner and readers.
    pub product: &'a Product,
    /// The stream that the table's rows come from. A model has neither a stream nor a topic.
    pub stream: Option<&'a str>,
    pub topic: Option<&'a str>,
    /// The table's folder, or its URL.
    pub path: &'a str,
    pub log: &'a Log,
}

/// Creates the catalog, with the table of loads and the views on it, if it is not there.
pub async fn prepare_with_views(client: &mut Client, loads: &Table) -> Result<(), PostgresError> {
    schema::prepare(client, loads).await?;
    let transaction = begin_shared_schema_change(client).await?;
    if transaction.query_one("SELECT to_regclass('tidemark.runs') IS NULL", &[]).await?.get(0) {
        transaction.batch_execute(include_str!("views.sql")).await?;
    }
    Ok(transaction.commit().await?)
}

/// Returns the log version and the partitions that the catalog has for a table, both as of one moment.
pub async fn recorded(client: &Client, table: &Table) -> Result<Option<(u64, BTreeMap<String, Size>)>, PostgresError> {
    let sql = "SELECT t.version, p.partition, p.files, p.row_count, p.bytes
               FROM tidemark.tables t LEFT JOIN tidemark.partitions p USING (pipeline, table_name)
               WHERE (pipeline, table_name) = ($1, $2)";
    let rows = client.query(sql, &[&table.namespace, &table.name]).await?;
    let partition = |row: &Row| {
        let value: Option<String> = row.get(1);
        Some((value?, Size { files: row.get(2), rows: row.get(3), bytes: row.get(4) }))
    };
    let Some(first) = rows.first() else { return Ok(None) };
    let version = first.get::<_, i64>(0).cast_unsigned();
    Ok(Some((version, rows.iter().filter_map(partition).collect())))
}

const RECORD_PARTITIONS: &str = "
    INSERT INTO tidemark.partitions AS stored
        (pipeline, table_name, partition, path, files, row_count, bytes, columns, earliest, latest, status, deleted_at)
    SELECT $1, $2, value, $3 || value, files, row_count, bytes, columns, earliest, latest,
           CASE files WHEN 0 THEN 'deleted' ELSE 'active' END, CASE files WHEN 0 THEN coalesce(dropped_at, now()) END
    FROM jsonb_to_recordset($4) AS changed (value text, files bigint, row_count bigint, bytes bigint, columns jsonb,
                                            earliest timestamptz, latest timestamptz, dropped_at timestamptz)
    ON CONFLICT (pipeline, table_name, partition) DO UPDATE
    SET (path, files, row_count, bytes, columns, earliest, latest, status, deleted_at, updated_at, completed_at)
      = (excluded.path, excluded.files, excluded.row_count, excluded.bytes, excluded.columns, excluded.earliest,
         excluded.latest, excluded.status, excluded.deleted_at, now(), CASE WHEN excluded.files > 0 THEN stored.completed_at END)
    WHERE (stored.path, stored.files, stored.row_count, stored.bytes, stored.columns)
       <> (excluded.path, excluded.files, excluded.row_count, excluded.bytes, excluded.columns)";

const RECORD_TABLE: &str = "
    INSERT INTO tidemark.tables AS stored (pipeline, table_name, kind, stream, topic, path, columns, partition_column,
                                           version, partitions, files, row_count, bytes, description, owner, access, inputs)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)
    ON CONFLICT (pipeline, table_name) DO UPDATE
    SET (kind, stream, topic, path, columns, partition_column, version, partitions, files, row_count, bytes, description,
         owner, access, inputs, updated_at)
      = ($3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17,
         CASE stored.version WHEN $9 THEN stored.updated_at ELSE now() END)";

/// Writes the table's row of `tidemark.tables`, and the rows of its `changed` partitions in `tidemark.partitions`, in
/// one transaction. A changed partition that has no files left is marked as deleted.
pub async fn record(
    client: &mut Client,
    state: &TableState<'_>,
    changed: &BTreeSet<String>,
) -> Result<(), PostgresError> {
    let TableState { product, stream, topic, path, log } = state;
    let Product { table, description, owner, audience, inputs, .. } = product;
    let Table { namespace, name, kind, partitioning, .. } = &**table;
    let columns = describe_columns(product);
    let partition_column = partitioning.as_ref().map(|partitioning| &partitioning.name);
    let folder_prefix = match partition_column {
        Some(column) => format!("{path}/{column}="),
        None => (*path).to_owned(),
    };
    let version = log.version().cast_signed();
    let partitions = log.partitions().len() as i64;
    let Size { files, rows, bytes } = log.size();

    let transaction = client.transaction().await?;
    for values in Vec::from_iter(changed).chunks(PARTITIONS_PER_STATEMENT) {
        let described: Value = values.iter().map(|value| describe_partition(table, log, value)).collect();
        transaction.execute(RECORD_PARTITIONS, &[namespace, name, &folder_prefix, &described]).await?;
    }
    let kind = kind.as_str();
    let access = json!(audience);
    let parameters: [&(dyn tokio_postgres::types::ToSql + Sync); _] = [
        namespace,
        name,
        &kind,
        stream,
        topic,
        path,
        &columns,
        &partition_column,
        &version,
        &partitions,
        &files,
        &rows,
        &bytes,
        description,
        owner,
        &access,
        inputs,
    ];
    transaction.execute(RECORD_TABLE, &parameters).await?;
    tidemark_failpoint::hit("catalog.before-commit");
    transaction.commit().await?;
    tidemark_failpoint::hit("catalog.after-commit");
    Ok(())
}

/// Returns the `columns` of a row of `tidemark.tables`.
fn describe_columns(product: &Product) -> Value {
    let describe = |column: &Column| {
        json!({
            "name": column.name,
            "type": column.ty.to_string(),
            "required": column.required,
            "note": product.notes.get(&column.name),
        })
    };
    product.table.stored_columns().iter().map(describe).collect()
}

/// Returns one element of the JSON list that [`RECORD_PARTITIONS`] takes.
fn describe_partition(table: &Table, log: &Log, value: &str) -> Value {
    let Size { files, rows, bytes } = log.size_of(value);
    let stats = ColumnStats::of(&table.columns, log.files_in(value));
    let times = |names: [&str; 2]| names.into_iter().find_map(|name| stats.get(name)?.times());
    let storable_text = |time: Timestamp| time.is_storable().then(|| time.to_string());
    let earliest = times([columns::INGESTED_AT, columns::WINDOW_START]).map(|range| range.start);
    let latest = times([columns::INGESTED_AT, columns::WINDOW_END]).map(|range| range.end - Span::TICK);
    json!({
        "value": value,
        "files": files,
        "row_count": rows,
        "bytes": bytes,
        "earliest": earliest.and_then(storable_text),
        "latest": latest.and_then(storable_text),
        "dropped_at": log.drops().partitions.get(value).and_then(|dropped| storable_text(dropped.at)),
        "columns": if files > 0 { json!(stats) } else { json!({}) },
    })
}

/// Records when partitions got their `_SUCCESS`. Returns false if some of them have no row in `tidemark.partitions`
/// yet, in which case the caller must try again later.
pub async fn complete(
    client: &Client,
    table: &Table,
    times: &BTreeMap<String, Timestamp>,
) -> Result<bool, PostgresError> {
    let sql = "WITH marked AS (
                   SELECT partition, at FROM unnest($3::text[], $4::timestamptz[]) AS given (partition, at)
                   JOIN tidemark.partitions USING (partition) WHERE (pipeline, table_name) = ($1, $2)
               ), done AS (
                   UPDATE tidemark.partitions p SET completed_at = at FROM marked
                   WHERE (pipeline, table_name, p.partition) = ($1, $2, marked.partition) AND files > 0
                     AND completed_at IS DISTINCT FROM at
               ) SELECT count(*) FROM marked";
    let (values, times): (Vec<_>, Vec<_>) = times.iter().map(|(value, time)| (value, time.utc())).unzip();
    let found: i64 = client.query_one(sql, &[&table.namespace, &table.name, &values, &times]).await?.get(0);
    Ok(found == values.len() as i64)
}

/// Deletes one batch of the pipeline's loads that arrived before `before`. Returns how many were deleted.
pub async fn prune_loads(client: &Client, pipeline: &str, before: Timestamp) -> Result<u64, PostgresError> {
    let sql = "DELETE FROM tidemark.loads WHERE ctid = ANY(ARRAY(
                   SELECT ctid FROM tidemark.loads WHERE pipeline = $1 AND ingested_at < $2 LIMIT $3))";
    Ok(client.execute(sql, &[&pipeline, &before.utc(), &LOADS_PER_DELETION]).await?)
}

/// Returns a load's pipeline, its stream, and its receipt as JSON.
pub async fn receipt(client: &Client, load_id: &str) -> Result<Option<[String; 3]>, PostgresError> {
    let sql = "SELECT pipeline, stream, receipt FROM tidemark.loads WHERE load_id = $1";
    match client.query_opt(sql, &[&load_id]).await {
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(None),
        found => Ok(found?.map(|row| [0, 1, 2].map(|column| row.get(column)))),
    }
}
