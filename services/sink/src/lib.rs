//! The service that keeps Postgres tables in step with their topics. It reads what the processor has committed, so a
//! slow or stopped Postgres holds nothing else back.

use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, Member, SinkHandler, Subscription};
use tidemark_postgres::{Database, Offsets, PostgresSink};
use tidemark_workers::Workers;

/// Starts a worker for each table with `postgres: true`, and returns what they read.
pub fn start(
    pipeline: &Pipeline,
    cluster: &Cluster,
    database: &Database,
    member: &Member,
    workers: &Workers,
) -> Vec<Subscription> {
    let tables = pipeline.tables().filter(|table| table.sinks.postgres);
    let subscriptions = Vec::from_iter(tables.map(Subscription::postgres));
    for subscription in &subscriptions {
        let cluster = cluster.clone();
        let database = database.clone();
        let member = member.clone();
        subscription.spawn(workers, move |subscription, worker| {
            let table = &subscription.table;
            cluster.check_current(table)?;
            let offsets = Offsets { table, topic: cluster.name(&table.topic.name) };
            let sink = PostgresSink::open(&database, offsets, None, worker)?;
            subscription.consume(
                &cluster,
                &member,
                &mut SinkHandler::new(sink, table, PostgresSink::COMMIT_EVERY),
                worker,
            )
        });
    }
    subscriptions
}
