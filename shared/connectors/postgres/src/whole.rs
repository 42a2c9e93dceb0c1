//! Takes all the rows of a model, and replaces the content of its Postgres table in one transaction.

use arrow::array::RecordBatch;
use futures::{Stream, TryStreamExt};
use tidemark_schema::Table;
use tokio_postgres::{Client, Transaction};

use crate::{PostgresError, copy, schema};

/// Identifies one content of one lake table.
pub struct Edition {
    /// The id of the Delta table. A table that is created anew has another id, and counts from the start again.
    pub lake_id: String,
    /// The number grows with each replacement.
    pub number: i64,
}

/// Replaces the table's rows. Does nothing, and reads no rows, if Postgres has this edition or a later one. An edition
/// with another `lake_id` than the stored one always counts as newer.
///
/// **Why readers see one edition.** Rows, columns and the edition's number change in one transaction, by `DELETE` and
/// not `TRUNCATE`, so readers keep the old rows until it commits. Writers take turns, and none goes back to a lower
/// number.
pub async fn replace<E: From<PostgresError>>(
    client: &mut Client,
    table: &Table,
    edition: &Edition,
    mut rows: impl Stream<Item = Result<RecordBatch, E>> + Unpin,
) -> Result<(), E> {
    let Some(transaction) = begin(client, table, edition).await? else { return Ok(()) };
    while let Some(rows) = rows.try_next().await? {
        copy::copy(&transaction, &table.sql_name(), table, [&rows]).await?;
    }
    tidemark_failpoint::hit_in("postgres.before-commit", &table.name);
    Ok(transaction.commit().await.map_err(PostgresError::from)?)
}

/// Begins a transaction that has recorded the edition and emptied the table. `None` if the edition is not newer.
async fn begin<'a>(
    client: &'a mut Client,
    table: &Table,
    edition: &Edition,
) -> Result<Option<Transaction<'a>>, PostgresError> {
    let name = table.to_string();
    let transaction = schema::begin_change(client, table).await?;
    // A row in `tidemark.editions` marks the table as a model's; an existing table without one is somebody else's, and
    // is refused below. A new table is recorded with an empty `lake_id`, so that any edition counts as newer.
    if schema::create_if_absent(&transaction, table).await? {
        let sql =
            "INSERT INTO tidemark.editions VALUES ($1, '', 0) ON CONFLICT (table_name) DO UPDATE SET lake_id = ''";
        transaction.execute(sql, &[&name]).await?;
    }
    transaction.commit().await?;

    let transaction = client.transaction().await?;
    let sql = "SELECT lake_id <> $2 OR edition < $3 FROM tidemark.editions WHERE table_name = $1 FOR UPDATE";
    let stored = transaction.query_opt(sql, &[&name, &edition.lake_id, &edition.number]).await?;
    let is_newer: bool = stored.ok_or_else(|| PostgresError::Foreign(name.clone()))?.get(0);
    if !is_newer {
        return Ok(None);
    }
    let sql = "UPDATE tidemark.editions SET (lake_id, edition) = ($2, $3) WHERE table_name = $1";
    transaction.execute(sql, &[&name, &edition.lake_id, &edition.number]).await?;
    schema::empty_and_reshape(&transaction, table).await?;
    Ok(Some(transaction))
}
