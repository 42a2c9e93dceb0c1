//! The service that keeps the catalog current: `tables` and `partitions` from the lake's logs, `loads` from a topic.

mod entry;

use std::time::Duration;

use entry::Entry;
use tidemark_kafka::{Cluster, Member, Subscription};
use tidemark_lake::Lake;
use tidemark_pipeline::Pipeline;
use tidemark_postgres::{Database, Feed, PostgresError, catalog};
use tidemark_workers::{Failure, Worker, Workers};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Starts the workers for one pipeline, and returns what they read from Kafka.
pub fn start(
    pipeline: &Pipeline,
    cluster: &Cluster,
    database: &Database,
    lake: &Lake,
    member: &Member,
    workers: &Workers,
) -> Vec<Subscription> {
    let loads = Feed::spawn(&pipeline.loads, database, cluster, member, workers);
    let tables: Vec<_> = pipeline.lake_tables().map(|table| (table.clone(), cluster.name(&table.topic.name))).collect();
    let (name, database, lake) = (pipeline.name.clone(), database.clone(), lake.clone());
    workers.spawn(format!("{name}.catalog"), move |worker| {
        let entries = tables.iter().map(|(table, topic)| Entry::new(table, topic, &lake)).collect();
        keep(&name, entries, &database, worker)
    });
    vec![loads]
}

/// One copy keeps a pipeline's entries, and the others stand by. The lock and the writes share a connection, so a
/// keeper that has lost the lock can write nothing.
fn keep(pipeline: &str, mut entries: Vec<Entry<'_>>, database: &Database, worker: &Worker) -> Result<(), Failure> {
    let mut client = worker.block_on(database.connect())?;
    worker.block_on(catalog::prepare(&mut client))?;
    let mut is_keeper = false;
    loop {
        is_keeper = is_keeper || worker.block_on(catalog::try_lead(&client, pipeline))?;
        if is_keeper {
            // One unreadable table must not keep the others out of date.
            let outcomes: Vec<_> = entries.iter_mut().map(|entry| worker.block_on(entry.update(&mut client))).collect();
            outcomes.into_iter().collect::<Result<(), _>>()?;
            worker.block_on(client.batch_execute("")).map_err(PostgresError::from)?;
        }
        worker.ready();
        if !worker.pause(LOOK_EVERY) {
            return Ok(());
        }
    }
}
