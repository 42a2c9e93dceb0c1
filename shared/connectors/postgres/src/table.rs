//! Stores, deletes and reads the rows of one Postgres table, as Arrow batches.

use std::pin::pin;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt};
use tidemark_connector::{BadMessage, Rows};
use tidemark_formats::json;
use tidemark_schema::{Encoding, Table, columns};
use tokio_postgres::{Client, Transaction};

use crate::copy::copy;
use crate::{PostgresError, sql};

const ROWS_PER_BATCH: usize = 8192;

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

/// Deletes every row. Readers see the old rows until the transaction commits.
pub async fn empty(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    Ok(transaction.batch_execute(&format!("DELETE FROM {}", table.sql_name())).await?)
}

/// Deletes the rows of `keys`, which has the table's key columns.
pub(crate) async fn delete(
    transaction: &Transaction<'_>,
    table: &Table,
    keys: &RecordBatch,
) -> Result<(), PostgresError> {
    let keys: Vec<_> = json::encode(keys)?.iter().map(|key| String::from_utf8_lossy(key).into_owned()).collect();
    transaction.execute(&sql::delete_keys(table), &[&format!("[{}]", keys.join(","))]).await?;
    Ok(())
}

/// Stores all the rows that Postgres will take, and returns the others, which it finds by halving a batch that fails.
pub async fn store_or_refuse(
    transaction: &Transaction<'_>,
    table: &Table,
    rows: Vec<Rows>,
) -> Result<Vec<BadMessage>, PostgresError> {
    // A stack of attempts. A first half is pushed last, so that rows are stored in their order.
    let mut pending = vec![rows];
    let mut refused = Vec::new();
    while let Some(mut rows) = pending.pop() {
        rows.retain(|rows| !rows.offsets.is_empty());
        if rows.is_empty() {
            continue;
        }
        transaction.batch_execute("SAVEPOINT attempt").await?;
        let error = match store(transaction, table, &rows).await {
            Ok(()) => {
                transaction.batch_execute("RELEASE attempt").await?;
                continue;
            }
            Err(error) if error.is_about_rows() => error,
            Err(error) => return Err(error),
        };
        // A savepoint outlives its rollback, and each that is left open takes a slot in the server's table of locks.
        transaction.batch_execute("ROLLBACK TO attempt; RELEASE attempt").await?;
        match rows.as_slice() {
            // The halving has come down to the one row at fault.
            [Rows { batch, partition, offsets }] if offsets.len() == 1 => {
                let value = json::encode(batch)?.concat();
                let reason = format!("{table}: {error}");
                let line = if table.encoding == Encoding::Arrow { first_line(batch) } else { None };
                refused.push(BadMessage { partition: *partition, offset: offsets[0], line, value, reason });
            }
            [only] => pending.extend(only.halves().into_iter().rev().map(|half| vec![half])),
            _ => {
                let second_half = rows.split_off(rows.len() / 2);
                pending.extend([second_half, rows]);
            }
        }
    }
    Ok(refused)
}

/// Returns the `_line` of the first row, if the batch has that column.
fn first_line(batch: &RecordBatch) -> Option<i64> {
    let lines = batch.column_by_name(columns::LINE)?;
    Some(lines.as_primitive_opt::<Int64Type>()?.value(0))
}

/// Appends the rows, or upserts them if a newer version of a key replaces an older one.
async fn store(transaction: &Transaction<'_>, table: &Table, rows: &[Rows]) -> Result<(), PostgresError> {
    let rows = rows.iter().map(|rows| &rows.batch);
    let Some(version) = table.version_column() else {
        return copy(transaction, &table.sql_name(), table, rows).await;
    };
    transaction.batch_execute(&format!("DELETE FROM {}", sql::STAGING)).await?;
    copy(transaction, sql::STAGING, table, rows).await?;
    Ok(transaction.batch_execute(&sql::merge_staging(table, version)).await?)
}
