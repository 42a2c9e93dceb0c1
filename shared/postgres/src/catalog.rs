//! The `tidemark` schema. Its table of loads is fed from a topic, like a pipeline's own tables.

use serde_json::{Value, json};
use tidemark_pipeline::Table;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Row};

use crate::{PostgresError, ownership};

const FORMAT: i32 = 1;

/// A lake table as of one version of its log.
pub struct TableState<'a> {
    pub table: &'a Table,
    pub topic: String,
    pub path: String,
    pub version: u64,
    /// The partitions that have changed.
    pub partitions: Vec<PartitionState>,
}

/// A partition without files has been deleted.
#[derive(Debug, PartialEq, Eq)]
pub struct PartitionState {
    pub value: String,
    pub files: i64,
    pub rows: i64,
    pub bytes: i64,
}

/// The size of a whole table.
pub struct Totals {
    pub partitions: i64,
    pub files: i64,
    pub rows: i64,
    pub bytes: i64,
}

/// Creates the catalog if it is not there.
pub async fn prepare(client: &mut Client) -> Result<(), PostgresError> {
    let transaction = ownership::schema_change(client).await?;
    if transaction.query_one("SELECT to_regclass('tidemark.format') IS NULL", &[]).await?.get(0) {
        transaction.batch_execute(include_str!("catalog.sql")).await?;
    }
    match transaction.query_one("SELECT version FROM tidemark.format", &[]).await?.get(0) {
        FORMAT => Ok(transaction.commit().await?),
        other => Err(PostgresError::Format(other)),
    }
}

/// Tries to become the one keeper of a pipeline's entries, for as long as the connection lasts.
pub async fn try_lead(client: &Client, pipeline: &str) -> Result<bool, PostgresError> {
    // A keeper that is frozen goes quiet, and so loses its connection and its lock.
    client.batch_execute("SET idle_session_timeout = '15s'").await?;
    ownership::try_take(client, &format!("catalog/{pipeline}")).await
}

/// What the catalog has for a table, as of one moment: the version of its log, and its partitions.
pub async fn recorded(client: &Client, table: &Table) -> Result<Option<(u64, Vec<PartitionState>)>, PostgresError> {
    let sql = "SELECT t.version, p.partition, p.files, p.row_count, p.bytes
               FROM tidemark.tables t LEFT JOIN tidemark.partitions p USING (pipeline, table_name)
               WHERE (pipeline, table_name) = ($1, $2)";
    let rows = client.query(sql, &[&table.namespace, &table.name]).await?;
    let partition = |row: &Row| {
        Some(PartitionState {
            value: row.get::<_, Option<_>>(1)?,
            files: row.get(2),
            rows: row.get(3),
            bytes: row.get(4),
        })
    };
    Ok(rows.first().map(|row| (row.get::<_, i64>(0).cast_unsigned(), rows.iter().filter_map(partition).collect())))
}

const RECORD_PARTITIONS: &str = "
    INSERT INTO tidemark.partitions AS stored (pipeline, table_name, partition, path, files, row_count, bytes, status)
    SELECT $1, $2, value, $3 || value, files, row_count, bytes, CASE files WHEN 0 THEN 'deleted' ELSE 'active' END
    FROM jsonb_to_recordset($4) AS changed (value text, files bigint, row_count bigint, bytes bigint)
    ON CONFLICT (pipeline, table_name, partition) DO UPDATE
    SET (path, files, row_count, bytes, status, updated_at)
      = (excluded.path, excluded.files, excluded.row_count, excluded.bytes, excluded.status, now())
    WHERE (stored.path, stored.files, stored.row_count, stored.bytes)
       <> (excluded.path, excluded.files, excluded.row_count, excluded.bytes)";

const RECORD_TABLE: &str = "
    INSERT INTO tidemark.tables AS stored
        (pipeline, table_name, kind, topic, path, columns, partition_column, version, partitions, files, row_count, bytes)
    SELECT $1, $2, $3, $4, $5, $6, $7, $8,
           count(*), coalesce(sum(files), 0), coalesce(sum(row_count), 0), coalesce(sum(bytes), 0)
    FROM tidemark.partitions WHERE pipeline = $1 AND table_name = $2 AND files > 0
    ON CONFLICT (pipeline, table_name) DO UPDATE
    SET (topic, path, columns, partition_column, version, partitions, files, row_count, bytes, updated_at)
      = (excluded.topic, excluded.path, excluded.columns, excluded.partition_column, excluded.version, excluded.partitions, excluded.files,
         excluded.row_count, excluded.bytes, CASE stored.version WHEN excluded.version THEN stored.updated_at ELSE now() END)
    RETURNING partitions, files, row_count, bytes";

/// Brings `tables` and `partitions` up to date together.
pub async fn record(client: &mut Client, state: &TableState<'_>) -> Result<Totals, PostgresError> {
    let TableState { table, topic, path, version, partitions } = state;
    let Table { namespace, name, kind, partitioning, .. } = table;
    let partition = |each: &PartitionState| json!({"value": each.value, "files": each.files, "row_count": each.rows, "bytes": each.bytes});
    let partitions: Value = partitions.iter().map(partition).collect();
    let columns = table.stored_columns().into_iter();
    let columns: Value = columns
        .map(|each| json!({"name": each.name, "type": each.ty.to_string(), "required": each.required}))
        .collect();
    let (column, version) = (partitioning.as_ref().map(|it| &it.name), version.cast_signed());
    let folder_prefix = column.map_or(path.clone(), |column| format!("{path}/{column}="));

    let transaction = client.transaction().await?;
    transaction.execute(RECORD_PARTITIONS, &[namespace, name, &folder_prefix, &partitions]).await?;
    let totals = transaction
        .query_one(RECORD_TABLE, &[namespace, name, &kind.as_str(), topic, path, &columns, &column, &version])
        .await?;
    tidemark_failpoint::hit("catalog.before-commit");
    transaction.commit().await?;
    tidemark_failpoint::hit("catalog.after-commit");
    Ok(Totals { partitions: totals.get(0), files: totals.get(1), rows: totals.get(2), bytes: totals.get(3) })
}

/// A load's pipeline, and its receipt as JSON.
pub async fn receipt(client: &Client, load_id: &str) -> Result<Option<(String, String)>, PostgresError> {
    match client.query_opt("SELECT pipeline, receipt FROM tidemark.loads WHERE load_id = $1", &[&load_id]).await {
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(None),
        found => Ok(found?.map(|row| (row.get(0), row.get(1)))),
    }
}
