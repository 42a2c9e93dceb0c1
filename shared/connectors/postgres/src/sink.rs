//! Takes the change batches of a topic, and commits them to a Postgres table.

use std::time::Duration;

use tidemark_connector::{ChangeBatch, Rejecter, Rows, Sink};
use tidemark_failpoint as failpoint;
use tidemark_schema::{Position, RejectCode};
use tidemark_workers::{Failure, Worker};
use tokio_postgres::{Client, Transaction};

use crate::{Database, Offsets, PostgresError, drops, ownership, schema, sql, table};

/// Writes one table's rows, and the offsets they reach, in one transaction.
///
/// **Why nothing is lost or doubled.** The transaction moves each offset only from the value at which its rows began.
/// Of two writers with the same rows, the second finds the offset moved and rolls back. A commit whose answer was lost
/// is settled by reading the offsets again. On top of that, claiming a partition ends its last owner's session, so a
/// frozen owner cannot hold its successor up with row locks.
pub struct PostgresSink<'a> {
    worker: &'a Worker,
    client: Client,
    /// Also says which table is written.
    offsets: Offsets<'a>,
    observer: Option<&'a Observer>,
}

/// A callback that sees the rows inside the transaction that stores them, so that what it writes there is written once.
/// It gets all the rows of the batch, including any that were left out as dropped, or that Postgres refused.
pub type Observer = dyn Fn(&[Rows], &Transaction<'_>, &Worker) -> Result<(), Failure> + Send;

impl<'a> PostgresSink<'a> {
    /// The least time between two commits.
    pub const COMMIT_EVERY: Duration = Duration::from_millis(200);

    /// Connects, and creates or widens the table that `offsets` names.
    pub fn open(
        database: &Database,
        offsets: Offsets<'a>,
        observer: Option<&'a Observer>,
        worker: &'a Worker,
    ) -> Result<Self, PostgresError> {
        let mut client = worker.block_on(database.connect())?;
        worker.block_on(schema::prepare(&mut client, offsets.table))?;
        Ok(Self { worker, client, offsets, observer })
    }

    /// The advisory lock that the owner of a partition holds.
    fn lock_name(&self, partition: i32) -> String {
        format!("{}/{}/{partition}", self.offsets.table, self.offsets.topic)
    }
}

impl Sink for PostgresSink<'_> {
    fn claim(&mut self, partition: i32) -> Result<(), Failure> {
        self.worker.block_on(ownership::seize(&self.client, &self.lock_name(partition)))?;
        Ok(self.worker.block_on(self.offsets.initialize(&self.client, partition))?)
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        Ok(self.worker.block_on(ownership::release(&self.client, &self.lock_name(partition)))?)
    }

    fn position(&mut self, partition: i32) -> Result<Position, Failure> {
        let position = self.worker.block_on(self.offsets.get(&self.client, partition))?;
        let dropped = || format!("the Postgres table {} has been dropped; filling it anew", self.offsets.table);
        Ok(position.ok_or_else(dropped)?)
    }

    fn write(&mut self, changes: ChangeBatch, rejecter: &dyn Rejecter) -> Result<(), Failure> {
        let Self { worker, client, offsets, observer } = self;
        let observed = observer.map(|observer| (observer, changes.rows.clone()));
        failpoint::hit_in("postgres.before-begin", &offsets.table.name);
        let (transaction, refused) = worker.block_on(async {
            let transaction = client.transaction().await?;
            schema::lock_and_check_columns(&transaction, offsets.table).await?;
            offsets.advance(&transaction, &changes.advances).await?;
            if !changes.replaced.is_empty() {
                let partitions = Vec::from_iter(changes.replaced);
                transaction.execute(&sql::delete_replaceable(offsets.table), &[&partitions]).await?;
            }
            for keys in &changes.deleted {
                table::delete(&transaction, offsets.table, keys).await?;
            }
            // Rows of partitions that were dropped from the lake must not come back here either.
            let drops = drops::applied(&transaction, offsets.table).await?;
            let delete_filter = drops.delete_filter(offsets.table);
            let rows =
                changes.rows.into_iter().map(|rows| rows.without_dropped(&delete_filter)).collect::<Result<_, _>>()?;
            let refused = table::store_or_refuse(&transaction, offsets.table, rows).await?;
            Ok::<_, PostgresError>((transaction, refused))
        })?;
        if let Some((observer, rows)) = observed {
            observer(&rows, &transaction, worker)?;
        }
        // Before the commit: once the offsets have moved, the refused rows are never read again.
        rejecter.reject(RejectCode::Unstorable, &refused)?;
        failpoint::hit_in("postgres.before-commit", &offsets.table.name);
        worker.block_on(transaction.commit()).map_err(PostgresError::from)?;
        failpoint::hit_in("postgres.after-commit", &offsets.table.name);
        Ok(())
    }
}
