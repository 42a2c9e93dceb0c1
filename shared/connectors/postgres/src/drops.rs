//! Keeping a table rid of the rows that the lake has dropped.
//!
//! **Why none comes back.** `tidemark.drops` has a copy of the lake's record. One transaction changes that copy and
//! deletes the rows, while it has the table locked against writers. The sink reads the copy under its own lock on the
//! table. So each of its commits is either cleaned by that transaction, or has seen the copy.

use std::collections::HashSet;

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde_json::json;
use tidemark_connector::Rows;
use tidemark_formats::json;
use tidemark_schema::{Dropped, Drops, Table};
use tidemark_workers::Failure;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, GenericClient, Transaction};

use crate::{PostgresError, ownership, schema, sql, table};

/// The rows that a table has left after a drop. They are read only if a primary key has lost its newest row.
pub type RemainingRows<'a> = BoxStream<'a, Result<RecordBatch, Failure>>;

/// The drops that Postgres has been brought in line with.
pub async fn applied(client: &impl GenericClient, table: &Table) -> Result<Drops, PostgresError> {
    let row = client.query_opt("SELECT drops FROM tidemark.drops WHERE table_name = $1", &[&table.to_string()]).await?;
    Ok(row.map(|row| serde_json::from_value(row.get(0))).transpose()?.unwrap_or_default())
}

/// Waits for whoever else is applying the table's drops. Read the lake's log only then, so as not to undo their work.
pub async fn begin<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    if table.sinks.postgres {
        schema::prepare(client, table).await?;
    }
    ownership::in_turn(client, &format!("drops/{table}")).await
}

/// Goes from the drops `before` to those `after`. Returns how many rows went.
pub async fn apply(
    transaction: &Transaction<'_>,
    table: &Table,
    [before, after]: [&Drops; 2],
    remaining: Option<RemainingRows<'_>>,
) -> Result<u64, Failure> {
    let (deleted, keys) =
        if table.sinks.postgres { delete(transaction, table, before, after).await? } else { Default::default() };
    if let Some(remaining) = remaining.filter(|_| !keys.is_empty()) {
        restore(transaction, table, remaining, &keys).await?;
    }
    let sql = "INSERT INTO tidemark.drops VALUES ($1, $2) ON CONFLICT (table_name) DO UPDATE SET drops = $2";
    transaction.execute(sql, &[&table.to_string(), &json!(after)]).await.map_err(PostgresError::from)?;
    Ok(deleted)
}

/// Also returns the primary keys that have lost their row.
async fn delete(
    transaction: &Transaction<'_>,
    table: &Table,
    before: &Drops,
    after: &Drops,
) -> Result<(u64, HashSet<Bytes>), PostgresError> {
    transaction.batch_execute(&format!("LOCK TABLE {} IN EXCLUSIVE MODE", table.sql_name())).await?;
    let (mut deleted, mut keys) = (0, HashSet::new());
    let mut delete = async |condition: String, values: &[&(dyn ToSql + Sync)]| {
        let sql = sql::delete_where(table, &condition);
        if !table.has_primary_key {
            deleted += transaction.execute(&sql, values).await?;
            return Ok::<_, PostgresError>(());
        }
        let gone: Vec<String> = transaction.query(&sql, values).await?.iter().map(|row| row.get(0)).collect();
        deleted += gone.len() as u64;
        keys.extend(json::keys(table, &json::decode(&table.key_schema(), &gone)?)?);
        Ok(())
    };
    let Some(folders) = &table.partitioning else { return Ok(Default::default()) };
    if let Some(first) =
        after.horizon.as_ref().filter(|_| after.horizon != before.horizon).and_then(|it| folders.interval(it))
    {
        delete(format!("{} < $1", folders.of), &[&first.start.utc()]).await?;
    }
    for (partition, Dropped { through, offsets, .. }) in after.since(before) {
        let Some(times) = folders.interval(partition) else { continue };
        let by_time = format!("{0} >= $1 AND {0} < $2 AND {0} <= $3", folders.of);
        let [start, end, through] = [times.start, times.end, *through].map(|time| time.utc());
        match offsets.is_empty() {
            true => delete(by_time, &[&start, &end, &through]).await?,
            false => {
                delete(by_time + " AND _offset < ($4::bigint[])[_partition + 1]", &[&start, &end, &through, offsets])
                    .await?
            }
        }
    }
    Ok((deleted, keys))
}

/// Gives each of the keys the newest version that the lake still has. The sink may be behind that, and will not mind.
async fn restore(
    transaction: &Transaction<'_>,
    table: &Table,
    mut remaining: RemainingRows<'_>,
    keys: &HashSet<Bytes>,
) -> Result<(), Failure> {
    while let Some(batch) = remaining.try_next().await? {
        let own = json::keys(table, &batch)?;
        let rows = Rows { offsets: vec![0; batch.num_rows()], batch, partition: 0 };
        table::store_each(transaction, table, vec![rows.filter(|row, _| keys.contains(&own[row]))?]).await?;
        // A transaction that is silent for long is taken for a frozen one.
        transaction.batch_execute("").await.map_err(PostgresError::from)?;
    }
    Ok(())
}
