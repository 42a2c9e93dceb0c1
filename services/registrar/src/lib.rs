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
use tidemark_config::{Notify, Pipeline, Product, Table, Tended};
use tidemark_delta::Lake;
use tidemark_engines::MetastoreAddress;
use tidemark_kafka::{Cluster, Member, Subscription};
use tidemark_postgres::notices::Outbox;
use tidemark_postgres::{Client, Database, Feed, Lead, catalog};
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
    tables: Vec<Tended>,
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
            tables: pipeline.tended().collect(),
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
        let observer = Some(drift::observer(&charge));
        let loads = Feed::spawn(&pipeline.loads, &self.database, &self.cluster, &self.member, workers, observer);
        [vec![loads], notify::start(&charge, workers)].concat()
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
        worker.block_on(catalog::prepare_with_views(&mut client, &self.loads))?;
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
        let mut lead = worker.block_on(Lead::new(&client, format!("{duty}/{}", self.pipeline), patience))?;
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
