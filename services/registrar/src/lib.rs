//! The service that maintains the lake, keeps the catalog and a Hive metastore current, and sends notifications.
//!
//! Each duty has a worker of its own, so that none waits for another, and one copy of the service leads in each.

mod catalog_sync;
mod drift;
mod drops;
mod hive;
mod notify;
mod prune;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

pub use drops::DropApplier;
use tidemark_catalog::external::MetastoreAddress;
use tidemark_catalog::feed::PostgresFeed;
use tidemark_catalog::notices::Outbox;
use tidemark_catalog::tables;
use tidemark_config::{Notify, Pipeline, Product};
use tidemark_delta::Lake;
use tidemark_kafka::{Cluster, Member, Subscription};
use tidemark_plan::ManagedTable;
use tidemark_postgres::{Client, Database, LeaderLock};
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
    /// How long the catalog retains a load.
    pub keep_loads: Span,
}

/// What the registrar's workers for one pipeline share.
struct PipelineContext {
    registrar: Registrar,
    pipeline: String,
    /// The tables that are fed from topics.
    tables: Vec<ManagedTable>,
    /// Every table that the lake has, models included, each with its owner and description.
    products: Vec<Arc<Product>>,
    /// The catalog's table of loads, with this pipeline's topic for it.
    loads: Arc<Table>,
    notify: Arc<Notify>,
}

impl Registrar {
    /// Starts the workers for one pipeline, and returns what they read from Kafka.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let context = Arc::new(PipelineContext {
            registrar: self.clone(),
            pipeline: pipeline.name.clone(),
            tables: pipeline.managed_tables().collect(),
            products: pipeline.lake_products().cloned().collect(),
            loads: Arc::clone(&pipeline.loads),
            notify: Arc::clone(&pipeline.notify),
        });
        context.spawn("catalog", workers, catalog_sync::run);
        context.spawn("upkeep", workers, upkeep::run);
        context.spawn("loads", workers, prune::prune_loads);
        if let Some(address) = self.hive.clone() {
            context.spawn("hive", workers, move |context, worker| hive::run(context, &address, worker));
        }
        let mut subscriptions = vec![self.record_loads(&context, workers)];
        subscriptions.extend(notify::start(&context, workers));
        subscriptions
    }

    /// Starts the worker that feeds the catalog's table of loads from its topic.
    fn record_loads(&self, context: &Arc<PipelineContext>, workers: &Workers) -> Subscription {
        let Self { cluster, database, member, .. } = self.clone();
        let feed = PostgresFeed { cluster, database, member };
        feed.start(&context.loads, Some(drift::observer(context)), workers)
    }
}

impl PipelineContext {
    fn spawn(
        self: &Arc<Self>,
        duty: &str,
        workers: &Workers,
        work: impl Fn(&Self, &Worker) -> Result<(), Failure> + Send + 'static,
    ) {
        let context = Arc::clone(self);
        workers.spawn(format!("{}.{duty}", self.pipeline), move |worker| work(&context, worker));
    }

    fn connect(&self, worker: &Worker) -> Result<Client, Failure> {
        let mut client = worker.block_on(self.registrar.database.connect())?;
        worker.block_on(tables::prepare_with_views(&mut client, &self.loads))?;
        Ok(client)
    }

    /// Calls `run_pass` repeatedly while this copy is the leader, and stands by while another copy is. A pass returns
    /// how long to pause, and may take up to `leader_timeout`. The leader lock is held by the Postgres connection that
    /// the pass is given, so a copy that has lost the lock has lost that connection too, and can write nothing through
    /// it.
    fn run_as_leader(
        &self,
        duty: &str,
        leader_timeout: Duration,
        worker: &Worker,
        mut run_pass: impl FnMut(&mut Client) -> Result<Duration, Failure>,
    ) -> Result<(), Failure> {
        const STANDBY_INTERVAL: Duration = Duration::from_secs(1);
        let mut client = self.connect(worker)?;
        let lock_name = format!("{duty}/{}", self.pipeline);
        let mut lock = worker.block_on(LeaderLock::new(&client, lock_name, leader_timeout))?;
        loop {
            let pause = if worker.block_on(lock.acquire_or_renew(&client))? {
                run_pass(&mut client)?
            } else {
                worker.ready();
                STANDBY_INTERVAL
            };
            if !worker.pause(pause) {
                return Ok(());
            }
        }
    }

    fn outbox(&self) -> Outbox<'_> {
        Outbox { pipeline: &self.pipeline, notify: &self.notify }
    }

    fn drop_applier(&self) -> DropApplier<'_> {
        DropApplier { cluster: &self.registrar.cluster, lake: &self.registrar.lake, outbox: self.outbox() }
    }
}
