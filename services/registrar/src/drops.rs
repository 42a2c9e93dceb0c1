//! Applies the partition drops in a table's Delta log to Postgres and ingest. A drop's commit point is in the lake, so
//! applying it can be repeated any number of times.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use serde_json::json;
use tidemark_catalog::notices::Outbox;
use tidemark_catalog::runs::Job;
use tidemark_config::Event;
use tidemark_delta::Lake;
use tidemark_kafka::Cluster;
use tidemark_notify::{Detail, Digest};
use tidemark_postgres::{Client, PostgresError, drops};
use tidemark_schema::{Dropped, DroppedBy, Table, TableKind};
use tidemark_types::counted;
use tidemark_workers::Failure;

/// Applies *drops*, which are permanent removals of partitions from a table. Postgres deletes the dropped rows, and
/// ingest learns that the files which brought them may be loaded again.
pub struct DropApplier<'a> {
    pub cluster: &'a Cluster,
    pub lake: &'a Lake,
    /// Where the notifications of deleted partitions are posted.
    pub outbox: Outbox<'a>,
}

impl DropApplier<'_> {
    /// Brings Postgres and ingest in line with the drops in a table's log, and records and announces the new drops.
    pub async fn apply(&self, client: &mut Client, table: &Arc<Table>) -> Result<(), Failure> {
        let transaction = drops::begin(client, table).await?;
        let not_in_lake_yet = || format!("{table} has a change that has not reached the lake yet");
        let lake = self.lake.maintenance_writer(table).await?.ok_or_else(not_in_lake_yet)?;
        let before = drops::applied(&transaction, table).await?;
        let after = Arc::clone(lake.log().drops());
        // Ingest reads the drops from Kafka. They are written there first, since the Postgres commit marks them as
        // applied.
        if table.kind == TableKind::Stream {
            self.cluster.set_drops(table, &after)?;
        }
        // Under a primary key, Postgres falls back to each key's newest version among the rows that the lake still has.
        let remaining = lake.reader().all_rows(lake.log()).err_into().boxed();
        drops::apply(&transaction, table, [&before, &after], Some(remaining)).await?;
        let mut digest = Digest::new(Event::PartitionDeleted);
        for (partition, Dropped { at, by, rows, .. }) in after.since(&before) {
            let (name, why) = match by {
                DroppedBy::Command => ("drop", "it was dropped with `tidemark partitions drop`"),
                DroppedBy::Folder => ("sync_deletes", "its folder was removed"),
            };
            let job = Job::done(name, &table.name, partition.clone(), *at, *rows);
            job.record(&transaction, self.outbox.pipeline).await?;
            digest.add(|| deletion_detail(table, partition, *rows, name, why));
        }
        self.outbox.post(&transaction, &digest).await?;
        Ok(transaction.commit().await.map_err(PostgresError::from)?)
    }
}

/// The notification for a deleted partition. `cause` is the name of the job, and `why` says the same in words.
pub(crate) fn deletion_detail(table: &Table, partition: &str, rows: i64, cause: &str, why: &str) -> Detail {
    let headline = format!("Partition deleted: {partition} of {}, {}", table.name, counted(rows, "row"));
    let facts = json!({"table": table.name, "partition": partition, "rows": rows, "cause": cause});
    Detail::new(&headline, [why.to_owned()], facts)
}
