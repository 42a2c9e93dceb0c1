//! Takes the lake's record of drops (the partitions that were removed from it permanently), and deletes the same rows
//! from a Postgres table.
//!
//! **Why none comes back.** `tidemark.drops` has a copy of the lake's record. One transaction changes that copy and
//! deletes the rows, while it has the table locked against writers. The sink reads the copy under its own lock on the
//! table. So a commit of the sink comes either before that transaction, which then deletes its dropped rows, or after
//! it, and then has seen the new copy and left them out.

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

/// The rows that the lake's table has left after a drop. They are read only if a primary key has lost its newest row,
/// to put an older version of that row in its place.
pub type RemainingRows<'a> = BoxStream<'a, Result<RecordBatch, Failure>>;

/// Returns the drops that have been applied to the Postgres table.
pub async fn applied(client: &impl GenericClient, table: &Table) -> Result<Drops, PostgresError> {
    let row = client.query_opt("SELECT drops FROM tidemark.drops WHERE table_name = $1", &[&table.to_string()]).await?;
    let Some(row) = row else { return Ok(Drops::default()) };
    Ok(serde_json::from_value(row.get(0))?)
}

/// Begins a transaction, once nobody else is applying the table's drops. Read the drops from the lake's log only after
/// this returns: a record that was read earlier could overwrite a newer one that somebody has applied meanwhile.
pub async fn begin<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    if table.sinks.postgres {
        schema::prepare(client, table).await?;
    }
    ownership::exclusive_transaction(client, &format!("drops/{table}")).await
}

/// Applies the drops that `after` has and `before` lacks, and stores `after`. `before` is what [`applied`] gave in this
/// transaction. Returns how many rows were deleted. For a table without `postgres: true`, only `after` is stored. With
/// `remaining` as `None`, no older version is put in the place of a deleted row.
pub async fn apply(
    transaction: &Transaction<'_>,
    table: &Table,
    [before, after]: [&Drops; 2],
    remaining: Option<RemainingRows<'_>>,
) -> Result<u64, Failure> {
    let (deleted, keys) =
        if table.sinks.postgres { delete(transaction, table, before, after).await? } else { Default::default() };
    if !keys.is_empty()
        && let Some(remaining) = remaining
    {
        restore(transaction, table, remaining, &keys).await?;
    }
    let sql = "INSERT INTO tidemark.drops VALUES ($1, $2) ON CONFLICT (table_name) DO UPDATE SET drops = $2";
    transaction.execute(sql, &[&table.to_string(), &json!(after)]).await.map_err(PostgresError::from)?;
    Ok(deleted)
}

/// Deletes the newly dropped rows. Returns their number, and the primary keys that have lost their row.
async fn delete(
    transaction: &Transaction<'_>,
    table: &Table,
    before: &Drops,
    after: &Drops,
) -> Result<(u64, HashSet<Bytes>), PostgresError> {
    transaction.batch_execute(&format!("LOCK TABLE {} IN EXCLUSIVE MODE", table.sql_name())).await?;
    let mut deleted = 0;
    let mut keys = HashSet::new();
    let mut delete_where = async |condition: String, values: &[&(dyn ToSql + Sync)]| {
        let sql = sql::delete_where(table, &condition);
        if !table.has_primary_key {
            deleted += transaction.execute(&sql, values).await?;
            return Ok::<_, PostgresError>(());
        }
        let gone: Vec<String> = transaction.query(&sql, values).await?.iter().map(|row| row.get(0)).collect();
        deleted += gone.len() as u64;
        let key_rows = json::decode(&table.key_schema(), &gone)?;
        keys.extend(json::keys(table, &key_rows)?);
        Ok(())
    };
    let Some(partitioning) = &table.partitioning else { return Ok(Default::default()) };
    // The horizon is the oldest partition that `retain` keeps.
    if after.horizon != before.horizon
        && let Some(horizon) = &after.horizon
        && let Some(first_kept) = partitioning.interval(horizon)
    {
        delete_where(format!("{} < $1", partitioning.of), &[&first_kept.start.utc()]).await?;
    }
    for (partition, Dropped { through, offsets, .. }) in after.since(before) {
        let Some(times) = partitioning.interval(partition) else { continue };
        let by_time = format!("{0} >= $1 AND {0} < $2 AND {0} <= $3", partitioning.of);
        let [start, end, through] = [times.start, times.end, *through].map(|time| time.utc());
        if offsets.is_empty() {
            delete_where(by_time, &[&start, &end, &through]).await?;
        } else {
            // `offsets` has the first offset that is spared in each partition of the topic. SQL arrays count from 1.
            let by_time_and_offset = by_time + " AND _offset < ($4::bigint[])[_partition + 1]";
            delete_where(by_time_and_offset, &[&start, &end, &through, offsets]).await?;
        }
    }
    Ok((deleted, keys))
}

/// Stores the newest version that the lake still has of each of the keys. All versions are offered, and the upsert
/// keeps the one with the highest offset. The sink may not have reached that one yet; when it does, it changes nothing.
async fn restore(
    transaction: &Transaction<'_>,
    table: &Table,
    mut remaining: RemainingRows<'_>,
    keys: &HashSet<Bytes>,
) -> Result<(), Failure> {
    while let Some(batch) = remaining.try_next().await? {
        let row_keys = json::keys(table, &batch)?;
        // These rows come from the lake, so their place in the topic is a dummy.
        let rows = Rows { offsets: vec![0; batch.num_rows()], batch, partition: 0 };
        let restored = rows.filter(|row, _| keys.contains(&row_keys[row]))?;
        table::store_or_refuse(transaction, table, vec![restored]).await?;
        // The server ends a transaction that is idle for long, so an empty statement keeps this one alive.
        transaction.batch_execute("").await.map_err(PostgresError::from)?;
    }
    Ok(())
}
