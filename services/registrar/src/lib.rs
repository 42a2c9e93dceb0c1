//! The service that looks after the lake, keeps the catalog and a Hive metastore current, and tells people.
//!
//! Each duty has a worker of its own, so that none waits for another, and one copy of the service leads in each.

mod drift;
mod drops;
mod entry;
mod hive;
mod notify;
mod prune;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

pub use drops::Follower;
use tidemark_catalog::external::MetastoreAddress;
use tidemark_catalog::notices::Outbox;
use tidemark_catalog::tables;
use tidemark_config::{Notify, Pipeline, Product};
use tidemark_delta::Lake;
use tidemark_kafka::{Batched, Cluster, Member, Subscription};
use tidemark_plan::ManagedTable;
use tidemark_postgres::{Client, Database, LeaderLock, Offsets, PostgresSink};
use tidemark_schema::Table;
use tidemark_types::Span;
use tidemark_workers::{Failure, Worker, Workers};

#[derive(Clone)]
pub struct Registrar {
    pub cluster: Cluster,
    pub database: Database,
    pub lake: Lake,
    pub member: Member,
    pub hive: Option<MetastoreAddress>,
    /// For how long the catalog has a load.
    pub keep_loads: Span,
}

/// The registrar's work on one pipeline.
struct Charge {
    registrar: Registrar,
    pipeline: String,
    /// Those that are fed from topics, and all that the lake has.
    tables: Vec<ManagedTable>,
    products: Vec<Arc<Product>>,
    loads: Arc<Table>,
    notify: Arc<Notify>,
}

impl Registrar {
    /// Starts the workers for one pipeline, and returns what they read from Kafka.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let charge = Arc::new(Charge {
            registrar: self.clone(),
            pipeline: pipeline.name.clone(),
            tables: pipeline.managed_tables().collect(),
            products: pipeline.lake_products().cloned().collect(),
            loads: Arc::clone(&pipeline.loads),
            notify: Arc::clone(&pipeline.notify),
        });
        charge.spawn("catalog", workers, entry::keep);
        charge.spawn("upkeep", workers, upkeep::keep);
        charge.spawn("loads", workers, prune::prune_loads);
        if let Some(address) = self.hive.clone() {
            charge.spawn("hive", workers, move |charge, worker| hive::keep(charge, &address, worker));
        }
        let mut subscriptions = vec![self.record_loads(&charge, workers)];
        subscriptions.extend(notify::start(&charge, workers));
        subscriptions
    }

    /// Starts the worker that feeds the catalog's table of loads from its topic.
    fn record_loads(&self, charge: &Arc<Charge>, workers: &Workers) -> Subscription {
        let subscription = Subscription::postgres(&charge.loads);
        let observer = drift::observer(charge);
        let Self { cluster, database, member, .. } = self.clone();
        subscription.spawn(workers, move |subscription, worker| {
            let table = &subscription.table;
            cluster.check_current(table)?;
            let offsets = Offsets { table, topic: cluster.name(&table.topic.name) };
            let sink = PostgresSink::open(&database, offsets, Some(&*observer), worker)?;
            subscription.consume(&cluster, &member, &mut Batched::new(sink, table, PostgresSink::COMMIT_EVERY), worker)
        });
        subscription
    }
}

impl Charge {
    fn spawn(
        self: &Arc<Self>,
        duty: &str,
        workers: &Workers,
        work: impl Fn(&Self, &Worker) -> Result<(), Failure> + Send + 'static,
    ) {
        let charge = Arc::clone(self);
        workers.spawn(format!("{}.{duty}", self.pipeline), move |worker| work(&charge, worker));
    }

    fn connect(&self, worker: &Worker) -> Result<Client, Failure> {
        let mut client = worker.block_on(self.registrar.database.connect())?;
        worker.block_on(tables::prepare_with_views(&mut client, &self.loads))?;
        Ok(client)
    }

    /// Takes turn after turn while this copy leads, and stands by while another does. A turn says how long to pause, and
    /// may take up to `patience`. The lock is on the connection that it is given, so a former leader records nothing.
    fn lead(
        &self,
        duty: &str,
        patience: Duration,
        worker: &Worker,
        mut turn: impl FnMut(&mut Client) -> Result<Duration, Failure>,
    ) -> Result<(), Failure> {
        const STAND_BY: Duration = Duration::from_secs(1);
        let mut client = self.connect(worker)?;
        let mut lead = worker.block_on(LeaderLock::new(&client, format!("{duty}/{}", self.pipeline), patience))?;
        loop {
            let pause = if worker.block_on(lead.is_ours(&client))? {
                turn(&mut client)?
            } else {
                worker.ready();
                STAND_BY
            };
            if !worker.pause(pause) {
                return Ok(());
            }
        }
    }

    fn outbox(&self) -> Outbox<'_> {
        Outbox { pipeline: &self.pipeline, notify: &self.notify }
    }

    fn follower(&self) -> Follower<'_> {
        Follower { cluster: &self.registrar.cluster, lake: &self.registrar.lake, outbox: self.outbox() }
    }
}
