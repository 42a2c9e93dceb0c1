//! Feeding a Postgres table from its topic.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_codec::{BadMessage, Rows, json};
use tidemark_kafka::{Advance, Batched, Cluster, Destination, Member, Rejecter, Sharing, Subscription};
use tidemark_pipeline::{RejectCode, Table};
use tidemark_workers::{Failure, Worker, Workers};
use tokio_postgres::{Client, Transaction};

use crate::copy::copy;
use crate::{Database, PostgresError, catalog, ownership, sql};

const COMMIT_EVERY: Duration = Duration::from_millis(200);
/// So that a lost connection shows in `/readyz` before there are rows to write.
const PING_EVERY: Duration = Duration::from_secs(3);

/// Writes one table's rows, and the offsets they reach, in one transaction.
///
/// **Why nothing is lost or doubled.** The transaction moves each offset only from the value at which its rows began.
/// Of two writers with the same rows, the second finds the offset moved and rolls back. A commit whose answer was lost
/// is settled by reading the offsets again. On top of that, claiming a partition ends its last owner's session, so a
/// frozen owner cannot hold its successor up with row locks.
pub struct Feed<'a> {
    worker: &'a Worker,
    client: Client,
    table: &'a Table,
    topic: String,
    pinged: Instant,
}

impl Feed<'_> {
    /// Starts a worker that keeps `table` fed.
    pub fn spawn(
        table: &Arc<Table>,
        database: &Database,
        cluster: &Cluster,
        member: &Member,
        workers: &Workers,
    ) -> Subscription {
        let subscription = Subscription::new(table, "postgres", Sharing::ByPartition, COMMIT_EVERY);
        let (database, cluster, member, own) =
            (database.clone(), cluster.clone(), member.clone(), subscription.clone());
        workers.spawn(own.group.clone(), move |worker| {
            let mut client = worker.block_on(database.connect())?;
            worker.block_on(prepare(&mut client, &own.table))?;
            let topic = cluster.name(&own.table.topic.name);
            let feed = Feed { worker, client, table: &own.table, topic, pinged: Instant::now() };
            own.consume(&cluster, &member, &mut Batched::new(feed), worker)
        });
        subscription
    }

    fn lock_name(&self, partition: i32) -> String {
        format!("{}/{}/{partition}", self.table, self.topic)
    }

    async fn stored_offset(&self, partition: i32) -> Result<i64, PostgresError> {
        ownership::seize(&self.client, &self.lock_name(partition)).await?;
        let sql =
            "INSERT INTO tidemark.offsets AS stored VALUES ($1, $2, $3, 0) ON CONFLICT (table_name, topic, partition)
                   DO UPDATE SET next_offset = stored.next_offset RETURNING next_offset";
        Ok(self.client.query_one(sql, &[&self.table.to_string(), &self.topic, &partition]).await?.get(0))
    }
}

impl Destination for Feed<'_> {
    fn claim(&mut self, partition: i32) -> Result<i64, Failure> {
        Ok(self.worker.block_on(self.stored_offset(partition))?)
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        Ok(self.worker.block_on(ownership::give_up(&self.client, &self.lock_name(partition)))?)
    }

    fn write(&mut self, rows: Vec<Rows>, advances: &[Advance], rejecter: &Rejecter<'_>) -> Result<(), Failure> {
        let Self { worker, client, table, topic, .. } = self;
        let (transaction, refused) = worker.block_on(async {
            let mut transaction = client.transaction().await?;
            advance(&transaction, table, topic, advances).await?;
            let refused = store_each(&mut transaction, table, rows).await?;
            Ok::<_, PostgresError>((transaction, refused))
        })?;
        rejecter.reject(RejectCode::Unstorable, &refused)?;
        Ok(worker.block_on(transaction.commit()).map_err(PostgresError::from)?)
    }

    fn upkeep(&mut self) -> Result<(), Failure> {
        if self.pinged.elapsed() >= PING_EVERY {
            self.worker.block_on(self.client.batch_execute("")).map_err(PostgresError::from)?;
            self.pinged = Instant::now();
        }
        Ok(())
    }
}

/// Creates the table if it is not there, and checks its columns if it is.
async fn prepare(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    catalog::prepare(client).await?;
    let transaction = ownership::schema_change(client).await?;
    let describe =
        "SELECT attname::text, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = to_regclass($1)";
    let found = transaction.query(describe, &[&sql::name(table)]).await?;
    let found: HashSet<(String, String)> = found.iter().map(|row| (row.get(0), row.get(1))).collect();
    let mut wanted = table.stored_columns().into_iter().map(|column| (column.name, sql::type_name(column.ty)));
    if found.is_empty() {
        // Asked first because `IF NOT EXISTS` needs the right to create schemas even when there is nothing to create.
        let schema = sql::quote(&table.namespace);
        if transaction.query_one("SELECT to_regnamespace($1) IS NULL", &[&schema]).await?.get(0) {
            transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
        }
        transaction.batch_execute(&sql::create(table)).await?;
        // Offsets left by a table that was dropped would make this one start in the middle.
        transaction.execute("DELETE FROM tidemark.offsets WHERE table_name = $1", &[&table.to_string()]).await?;
    } else if let Some((column, ty)) = wanted.find(|column| !found.contains(column)) {
        return Err(PostgresError::Mismatch { table: table.to_string(), column, ty });
    }
    if table.has_revisions() {
        transaction.batch_execute(&sql::create_staging(table)).await?;
    }
    Ok(transaction.commit().await?)
}

async fn advance(
    transaction: &Transaction<'_>,
    table: &Table,
    topic: &str,
    advances: &[Advance],
) -> Result<(), PostgresError> {
    let sql = "UPDATE tidemark.offsets SET next_offset = $5 WHERE (table_name, topic, partition, next_offset) = ($1, $2, $3, $4)";
    for Advance { partition, from, to } in advances {
        if transaction.execute(sql, &[&table.to_string(), &topic, partition, from, to]).await? != 1 {
            return Err(PostgresError::Overtaken { topic: topic.to_owned(), partition: *partition });
        }
    }
    Ok(())
}

/// Stores all the rows that Postgres will take, finding the others by halving.
async fn store_each(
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
    if !table.has_revisions() {
        return copy(transaction, &sql::name(table), table, rows).await;
    }
    transaction.batch_execute(&format!("DELETE FROM {}", sql::STAGING)).await?;
    copy(transaction, sql::STAGING, table, rows).await?;
    Ok(transaction.batch_execute(&sql::merge_staging(table)).await?)
}
