//! Creates and checks the `tidemark` schema. It has the catalog's tables, and what is recorded for each table that
//! Tidemark feeds: the offsets reached in its topic, and the dropped partitions that have been deleted from it.

use tokio_postgres::Client;

use crate::{PostgresError, ownership};

const FORMAT: i32 = 1;

/// Creates the schema if it is not there.
pub async fn prepare(client: &mut Client) -> Result<(), PostgresError> {
    let transaction = ownership::begin_shared_schema_change(client).await?;
    let is_absent: bool = transaction.query_one("SELECT to_regclass('tidemark.format') IS NULL", &[]).await?.get(0);
    if is_absent {
        transaction.batch_execute(include_str!("bookkeeping.sql")).await?;
    }
    match transaction.query_one("SELECT version FROM tidemark.format", &[]).await?.get(0) {
        FORMAT => Ok(transaction.commit().await?),
        other => Err(PostgresError::Format(other)),
    }
}
