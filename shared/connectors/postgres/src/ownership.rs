//! Takes and releases advisory locks, which say who may write what. A lock ends with its connection.

use std::time::{Duration, Instant};

use tokio_postgres::{Client, Transaction};
use tracing::warn;

use crate::PostgresError;

/// How long [`seize`] waits before it ends the owner's session. A live owner lets go sooner, once Kafka's consumer
/// group has told it that its partition has moved.
const GRACE: Duration = Duration::from_secs(2);
/// The SQL for the key of the lock whose name is `$1`.
const KEY: &str = "hashtextextended('tidemark/' || $1, 0)";

/// Elects the one process that does some work, for as long as its connection lasts.
pub struct LeaderLock {
    name: String,
    is_held: bool,
}

impl LeaderLock {
    /// Takes no lock yet. Has the server close the connection once it has been idle for `idle_timeout`, so that a
    /// frozen leader loses its lock.
    pub async fn new(client: &Client, name: String, idle_timeout: Duration) -> Result<Self, PostgresError> {
        client.batch_execute(&format!("SET idle_session_timeout = {}", idle_timeout.as_millis())).await?;
        Ok(Self { name, is_held: false })
    }

    /// Takes the lock if it is free, or keeps it alive if this process has it. Returns whether this process is the
    /// leader. Call it on the same connection each time, and more often than `idle_timeout`.
    pub async fn acquire_or_renew(&mut self, client: &Client) -> Result<bool, PostgresError> {
        if self.is_held {
            // An empty statement resets the idle timeout, and fails if the connection, and so the lock, is gone.
            client.batch_execute("").await?;
        } else {
            self.is_held = try_take(client, &self.name).await?;
        }
        Ok(self.is_held)
    }
}

async fn try_take(client: &Client, name: &str) -> Result<bool, PostgresError> {
    Ok(client.query_one(&format!("SELECT pg_try_advisory_lock({KEY})"), &[&name]).await?.get(0))
}

/// Takes a lock from whoever has it. An owner that does not let go loses its connection, and its open transaction.
pub(crate) async fn seize(client: &Client, name: &str) -> Result<(), PostgresError> {
    let started = Instant::now();
    while !try_take(client, name).await? {
        if started.elapsed() > GRACE {
            warn!("ending the Postgres session of the previous owner of {name}");
            let terminate = format!(
                "SELECT pg_terminate_backend(pid) FROM pg_locks
                 WHERE locktype = 'advisory' AND granted AND objsubid = 1
                   AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
                   AND ((classid::bigint << 32) | objid::bigint) = {KEY}"
            );
            client.execute(&terminate, &[&name]).await?;
        }
        tokio::time::sleep(GRACE / 10).await;
    }
    Ok(())
}

pub(crate) async fn release(client: &Client, name: &str) -> Result<(), PostgresError> {
    client.execute(&format!("SELECT pg_advisory_unlock({KEY})"), &[&name]).await?;
    Ok(())
}

/// A transaction for creating what pipelines share. Two at once can fail even with `IF NOT EXISTS`, so they take turns.
/// Every pipeline needs this lock, so the transaction must not wait for any table.
pub async fn begin_shared_schema_change(client: &mut Client) -> Result<Transaction<'_>, PostgresError> {
    exclusive_transaction(client, "schema").await
}

/// A transaction that begins when all others of that name have ended.
pub(crate) async fn exclusive_transaction<'a>(
    client: &'a mut Client,
    name: &str,
) -> Result<Transaction<'a>, PostgresError> {
    let transaction = client.transaction().await?;
    transaction.execute(&format!("SELECT pg_advisory_xact_lock({KEY})"), &[&name]).await?;
    Ok(transaction)
}
