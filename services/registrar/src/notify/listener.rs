//! Turns the rows of a topic into notifications, exactly once.

use arrow::array::RecordBatch;
use tidemark_catalog::notices::Outbox;
use tidemark_connector::{ChangeBatch, Rejecter, Sink};
use tidemark_kafka::Cluster;
use tidemark_notify::Digest;
use tidemark_postgres::{Client, Offsets, PostgresError};
use tidemark_schema::{CATALOG, Position, Table};
use tidemark_workers::{Failure, Worker};

/// A sink that stores no rows. It posts their digests to the outbox, in one Postgres transaction with the offsets
/// reached.
pub struct Listener<'a, F> {
    pub worker: &'a Worker,
    pub cluster: &'a Cluster,
    pub client: Client,
    pub outbox: Outbox<'a>,
    pub table: &'a Table,
    /// Sums a commit's rows up as notifications.
    pub digest: F,
}

impl<F> Listener<'_, F> {
    /// The table and topic under which the offsets are stored: as if the topic fed the table of notices.
    fn offsets_key(&self) -> (Table, String) {
        let table = Table { namespace: CATALOG.to_owned(), name: "notices".to_owned(), ..self.table.clone() };
        (table, self.cluster.name(&self.table.topic.name))
    }
}

impl<F: FnMut(&[RecordBatch]) -> Result<Vec<Digest>, Failure>> Sink for Listener<'_, F> {
    /// Starts again at the partition's first offset if the stored position is no longer in the topic. Unlike in other
    /// sinks, a gap is no error: it is too late to notify of what has left the topic.
    fn claim(&mut self, partition: i32) -> Result<(), Failure> {
        let (table, topic) = self.offsets_key();
        let id = self.cluster.identify(&self.table.topic)?;
        let extents = self.cluster.extents(&self.table.topic.name)?;
        let extent = extents.get(partition as usize).ok_or("no such partition")?;
        let offsets = Offsets { table: &table, topic };
        let stored = self.worker.block_on(offsets.get(&self.client, partition))?;
        let can_resume =
            stored.is_some_and(|position| position.is_in(id) && (extent.start..=extent.end).contains(&position.offset));
        if !can_resume {
            self.worker.block_on(offsets.set(&self.client, partition, Position::new(extent.start, id)))?;
        }
        Ok(())
    }

    fn position(&mut self, partition: i32) -> Result<Position, Failure> {
        let (table, topic) = self.offsets_key();
        let offsets = Offsets { table: &table, topic };
        let stored = self.worker.block_on(offsets.get(&self.client, partition))?;
        Ok(stored.unwrap_or_default())
    }

    fn write(&mut self, changes: ChangeBatch, _: &dyn Rejecter) -> Result<(), Failure> {
        let digests = (self.digest)(&Vec::from_iter(changes.rows.into_iter().map(|rows| rows.batch)))?;
        let (table, topic) = self.offsets_key();
        Ok(self.worker.block_on(async {
            let transaction = self.client.transaction().await?;
            Offsets { table: &table, topic }.advance(&transaction, &changes.advances).await?;
            for digest in &digests {
                self.outbox.post(&transaction, digest).await?;
            }
            Ok::<_, PostgresError>(transaction.commit().await?)
        })?)
    }
}
