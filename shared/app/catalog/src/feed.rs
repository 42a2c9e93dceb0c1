//! The worker that feeds a Postgres table from its topic. The sink service runs one for each of a pipeline's tables in
//! Postgres, and the registrar runs one for the catalog's table of loads.

use std::sync::Arc;

use tidemark_kafka::{Cluster, Member, SinkHandler, Subscription};
use tidemark_postgres::{Database, Observer, Offsets, PostgresSink};
use tidemark_schema::Table;
use tidemark_workers::Workers;

/// The Kafka cluster that such workers read, and the database that they write.
#[derive(Clone)]
pub struct PostgresFeed {
    pub cluster: Cluster,
    pub database: Database,
    /// This copy of the service, as its consumer groups know it.
    pub member: Member,
}

impl PostgresFeed {
    /// Starts the worker for `table`, and returns what it reads. `observer` sees the rows as they are stored.
    pub fn start(&self, table: &Arc<Table>, observer: Option<Box<Observer>>, workers: &Workers) -> Subscription {
        let Self { cluster, database, member } = self.clone();
        let subscription = Subscription::postgres(table);
        subscription.spawn(workers, move |subscription, worker| {
            let table = &subscription.table;
            cluster.check_current(table)?;
            let offsets = Offsets { table, topic: cluster.name(&table.topic.name) };
            let sink = PostgresSink::open(&database, offsets, observer.as_deref(), worker)?;
            let mut handler = SinkHandler::new(sink, table, PostgresSink::COMMIT_EVERY);
            subscription.consume(&cluster, &member, &mut handler, worker)
        });
        subscription
    }
}
