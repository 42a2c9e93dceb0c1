//! The service that runs SQL models and checks tables. It reads and writes the lake, records in Postgres, and has no use
//! for Kafka.
//!
//! One copy leads for each pipeline. That only spares work: a model's commit is fenced in the lake, and its copy in Postgres.

mod meter;

use std::sync::Arc;
use std::time::{Duration, Instant};

use meter::Meter;
use tidemark_catalog::notices::Outbox;
use tidemark_config::{Notify, Pipeline, Product};
use tidemark_delta::sql_runtime;
use tidemark_models::{Models, Settings};
use tidemark_postgres::{Client, Database, LeaderLock, bookkeeping};
use tidemark_workers::{Failure, Worker, Workers};
use tokio::time::sleep;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A leader that is frozen for this long is replaced.
const PATIENCE: Duration = Duration::from_secs(30);
/// After a round it rests this many times as long, so that a stream which never pauses does not keep it at full load.
const REST: u32 = 2;
/// A load that falls into two rounds, and one that follows it, are not made to wait.
const ROUNDS_WITHOUT_REST: u32 = 2;
const LONGEST_REST: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Analytics {
    pub database: Database,
    pub settings: Settings,
}

/// The service's work on one pipeline.
struct Charge {
    analytics: Analytics,
    pipeline: String,
    products: Vec<Arc<Product>>,
    notify: Arc<Notify>,
}

impl Analytics {
    /// A pipeline without models and checks gets no worker.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) {
        if Models::are_in(pipeline) {
            let (products, notify) = (pipeline.products.clone(), Arc::clone(&pipeline.notify));
            let charge = Charge { analytics: self.clone(), pipeline: pipeline.name.clone(), products, notify };
            workers.spawn(format!("{}.models", pipeline.name), move |worker| charge.keep(worker));
        }
    }
}

impl Charge {
    fn keep(&self, worker: &Worker) -> Result<(), Failure> {
        let connect = || worker.block_on(self.analytics.database.connect());
        // The lock has a connection of its own, which stays in touch however long a model takes.
        let (lock, mut client) = (connect()?, connect()?);
        worker.block_on(bookkeeping::prepare(&mut client))?;
        let mut lead = worker.block_on(LeaderLock::new(&lock, format!("models/{}", self.pipeline), PATIENCE))?;
        worker.ready();
        while !worker.block_on(lead.is_ours(&lock))? {
            if !worker.pause(LOOK_EVERY) {
                return Ok(());
            }
        }
        let holding = async {
            loop {
                sleep(PATIENCE / 6).await;
                lead.is_ours(&lock).await?;
            }
        };
        sql_runtime().block_on(async {
            tokio::select! {
                outcome = holding => outcome,
                outcome = self.rounds(&mut client, worker) => outcome,
                () = worker.stopping() => Ok(()),
            }
        })
    }

    async fn rounds(&self, client: &mut Client, worker: &Worker) -> Result<(), Failure> {
        let (mut models, mut meter) = (Models::new(&self.products, self.analytics.settings.clone()), Meter::default());
        let outbox = Outbox { pipeline: &self.pipeline, notify: &self.notify };
        let mut busy_rounds = 0_u32;
        loop {
            let (began, mut round) = (Instant::now(), models.round().await);
            let (mut troubles, mut is_busy) = (Vec::new(), false);
            while let Some(report) = round.step(Some(client)).await {
                report.record(client, outbox).await?;
                is_busy |= report.has_news();
                troubles.extend(meter.show(&report));
            }
            worker.show(&troubles);
            busy_rounds = if is_busy { busy_rounds.saturating_add(1) } else { 0 };
            let rest = if busy_rounds > ROUNDS_WITHOUT_REST { REST * began.elapsed() } else { Duration::ZERO };
            sleep(rest.clamp(LOOK_EVERY, LONGEST_REST)).await;
        }
    }
}
