//! The service that keeps Postgres tables in step with their topics. It reads what the processor has committed, so a
//! slow or stopped Postgres holds nothing else back.

use tidemark_catalog::feed::PostgresFeed;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, Member, Subscription};
use tidemark_postgres::Database;
use tidemark_workers::Workers;

/// Starts a worker for each table with `postgres: true`, and returns what they read.
pub fn start(
    pipeline: &Pipeline,
    cluster: &Cluster,
    database: &Database,
    member: &Member,
    workers: &Workers,
) -> Vec<Subscription> {
    let feed = PostgresFeed { cluster: cluster.clone(), database: database.clone(), member: member.clone() };
    let tables = pipeline.tables().filter(|table| table.sinks.postgres);
    tables.map(|table| feed.start(table, None, workers)).collect()
}
