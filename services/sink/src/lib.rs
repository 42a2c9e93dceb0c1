//! The service that keeps Postgres tables in step with their topics. It reads what the processor has committed, so a
//! slow or stopped Postgres holds nothing else back.

use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, Member, Subscription};
use tidemark_postgres::{Database, Feed};
use tidemark_workers::Workers;

/// Starts a worker for each table with `postgres: true`, and returns what they read.
pub fn start(
    pipeline: &Pipeline,
    cluster: &Cluster,
    database: &Database,
    member: &Member,
    workers: &Workers,
) -> Vec<Subscription> {
    let tables = pipeline.tables().filter(|table| table.postgres);
    tables.map(|table| Feed::spawn(table, database, cluster, member, workers, None)).collect()
}
