//! Creating, filling and reading one table.

use std::collections::HashSet;
use std::pin::pin;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt};
use tidemark_codec::{BadMessage, Rows, json};
use tidemark_pipeline::{Table, quote};
use tokio_postgres::{Client, Transaction};

use crate::copy::copy;
use crate::{PostgresError, catalog, ownership, sql};

const ROWS_PER_BATCH: usize = 8192;

/// Creates the table if it is not there, and checks its columns if it is.
pub async fn prepare(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    catalog::prepare(client).await?;
    let transaction = ownership::schema_change(client).await?;
    let describe =
        "SELECT attname::text, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = to_regclass($1)";
    let found = transaction.query(describe, &[&table.sql_name()]).await?;
    let found: HashSet<(String, String)> = found.iter().map(|row| (row.get(0), row.get(1))).collect();
    let mut wanted = table.stored_columns().into_iter().map(|column| (column.name, sql::type_name(column.ty)));
    if found.is_empty() {
        // Asked first because `IF NOT EXISTS` needs the right to create schemas even when there is nothing to create.
        let schema = quote(&table.namespace);
        if transaction.query_one("SELECT to_regnamespace($1) IS NULL", &[&schema]).await?.get(0) {
            transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
        }
        transaction.batch_execute(&sql::create(table)).await?;
        // Offsets left by a table that was dropped would make this one start in the middle.
        transaction.execute("DELETE FROM tidemark.offsets WHERE table_name = $1", &[&table.to_string()]).await?;
    } else if let Some((column, ty)) = wanted.find(|column| !found.contains(column)) {
        return Err(PostgresError::Mismatch { table: table.to_string(), column, ty });
    }
    if table.version_column().is_some() {
        transaction.batch_execute(&sql::create_staging(table)).await?;
    }
    Ok(transaction.commit().await?)
}

/// Visits every row, as of one moment, in the table's columns.
pub async fn read<E: From<PostgresError>>(
    client: &Client,
    table: &Table,
    mut visit: impl FnMut(RecordBatch) -> Result<(), E>,
) -> Result<(), E> {
    let rows = client.query_raw(&sql::select_as_json(table), [0_i32; 0]).await.map_err(PostgresError::from)?;
    let mut chunks = pin!(rows.map_ok(|row| row.get::<_, String>(0)).chunks(ROWS_PER_BATCH));
    while let Some(chunk) = chunks.next().await {
        let objects = chunk.into_iter().collect::<Result<Vec<_>, _>>().map_err(PostgresError::from)?;
        visit(json::decode(&table.schema(), &objects).map_err(PostgresError::from)?)?;
    }
    Ok(())
}

/// Readers see the old rows until the transaction commits.
pub async fn empty(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    Ok(transaction.batch_execute(&format!("DELETE FROM {}", table.sql_name())).await?)
}

/// `keys` has the table's key columns.
pub(crate) async fn delete(
    transaction: &Transaction<'_>,
    table: &Table,
    keys: &RecordBatch,
) -> Result<(), PostgresError> {
    let keys: Vec<_> = json::encode(keys)?.iter().map(|key| String::from_utf8_lossy(key).into_owned()).collect();
    transaction.execute(&sql::delete_keys(table), &[&format!("[{}]", keys.join(","))]).await?;
    Ok(())
}

/// Stores all the rows that Postgres will take, finding the others by halving.
pub async fn store_each(
    transaction: &mut Transaction<'_>,
    table: &Table,
    rows: Vec<Rows>,
) -> Result<Vec<BadMessage>, PostgresError> {
    let (mut pending, mut refused) = (vec![rows], Vec::new());
    while let Some(mut rows) = pending.pop() {
        rows.retain(|rows| !rows.offsets.is_empty());
        if rows.is_empty() {
            continue;
        }
        let attempt = transaction.savepoint("attempt").await?;
        let error = match store(&attempt, table, &rows).await {
            Ok(()) => {
                attempt.commit().await?;
                continue;
            }
            Err(error) if error.is_about_rows() => error,
            Err(error) => return Err(error),
        };
        attempt.rollback().await?;
        match rows.as_slice() {
            [Rows { batch, partition, offsets }] if offsets.len() == 1 => {
                let (value, reason) = (json::encode(batch)?.concat(), format!("{table}: {error}"));
                refused.push(BadMessage { partition: *partition, offset: offsets[0], value, reason });
            }
            [only] => pending.extend(only.halves().into_iter().rev().map(|half| vec![half])),
            _ => pending.extend([rows.split_off(rows.len() / 2), rows]),
        }
    }
    Ok(refused)
}

async fn store(transaction: &Transaction<'_>, table: &Table, rows: &[Rows]) -> Result<(), PostgresError> {
    let Some(version) = table.version_column() else {
        return copy(transaction, &table.sql_name(), table, rows).await;
    };
    transaction.batch_execute(&format!("DELETE FROM {}", sql::STAGING)).await?;
    copy(transaction, sql::STAGING, table, rows).await?;
    Ok(transaction.batch_execute(&sql::merge_staging(table, version)).await?)
}
