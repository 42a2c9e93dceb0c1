//! The service that runs SQL models and checks tables. It reads and writes the lake, records in Postgres, and does not
//! use Kafka.
//!
//! For each pipeline, one instance of the service is the leader, and the others wait. Two leaders at once would only
//! waste work: the lake fences a model's commit, and Postgres fences the writes to the model's table there.

mod meter;

use std::sync::Arc;
use std::time::{Duration, Instant};

use meter::ReportMetrics;
use tidemark_catalog::notices::Outbox;
use tidemark_config::{Notify, Pipeline, Product};
use tidemark_delta::with_sql_runtime;
use tidemark_models::{Models, Settings};
use tidemark_postgres::{Client, Database, LeaderLock, bookkeeping};
use tidemark_workers::{Failure, Worker, Workers};
use tokio::time::sleep;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A leader that is frozen for this long is replaced.
const LEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// A *pass* gives each table of the pipeline one turn, and is *busy* if it has a run or a finding to record. After a
/// busy pass the worker rests this many times as long as the pass took, so that a stream which never pauses does not
/// keep the worker at full load.
const REST_FACTOR: u32 = 2;
/// The rest begins only after more than this many busy passes in a row. A single load can keep two passes busy, and a
/// rest after those would delay the models for the next load.
const PASSES_WITHOUT_REST: u32 = 2;
const LONGEST_REST: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Analytics {
    pub database: Database,
    pub settings: Settings,
}

/// Runs the models and checks of one pipeline.
struct PipelineRunner {
    analytics: Analytics,
    pipeline: String,
    products: Vec<Arc<Product>>,
    notify: Arc<Notify>,
}

impl Analytics {
    /// A pipeline without models and checks gets no worker.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) {
        if Models::has_work(pipeline) {
            let runner = PipelineRunner {
                analytics: self.clone(),
                pipeline: pipeline.name.clone(),
                products: pipeline.products.clone(),
                notify: Arc::clone(&pipeline.notify),
            };
            workers.spawn(format!("{}.models", pipeline.name), move |worker| runner.run(worker));
        }
    }
}

impl PipelineRunner {
    fn run(&self, worker: &Worker) -> Result<(), Failure> {
        let connect = || worker.block_on(self.analytics.database.connect());
        // The lock has a connection of its own, so that it can be renewed while a model keeps the other one busy.
        let lock_client = connect()?;
        let mut client = connect()?;
        worker.block_on(bookkeeping::prepare(&mut client))?;
        let lock_name = format!("models/{}", self.pipeline);
        let mut leader_lock = worker.block_on(LeaderLock::new(&lock_client, lock_name, LEADER_TIMEOUT))?;
        worker.ready();
        while !worker.block_on(leader_lock.acquire_or_renew(&lock_client))? {
            if !worker.pause(POLL_INTERVAL) {
                return Ok(());
            }
        }
        // Ends only with an error, when the connection and so the lock is lost, and that cancels the passes.
        let renewing_lock = async {
            loop {
                sleep(LEADER_TIMEOUT / 6).await;
                leader_lock.acquire_or_renew(&lock_client).await?;
            }
        };
        let leading = async {
            tokio::select! {
                outcome = renewing_lock => outcome,
                outcome = self.run_passes(&mut client, worker) => outcome,
                () = worker.stopping() => Ok(()),
            }
        };
        with_sql_runtime(|runtime| runtime.block_on(leading))
    }

    async fn run_passes(&self, client: &mut Client, worker: &Worker) -> Result<(), Failure> {
        let mut models = Models::new(&self.products, self.analytics.settings.clone());
        let mut meter = ReportMetrics::default();
        let outbox = Outbox { pipeline: &self.pipeline, notify: &self.notify };
        let mut busy_passes = 0_u32;
        loop {
            let began = Instant::now();
            let mut pass = models.begin_pass().await;
            let mut warnings = Vec::new();
            let mut is_busy = false;
            while let Some(report) = pass.step(Some(client)).await {
                report.record(client, outbox).await?;
                is_busy |= report.has_records();
                warnings.extend(meter.record(&report));
            }
            worker.show(&warnings);
            busy_passes = if is_busy { busy_passes.saturating_add(1) } else { 0 };
            let rest = if busy_passes > PASSES_WITHOUT_REST { REST_FACTOR * began.elapsed() } else { Duration::ZERO };
            sleep(rest.clamp(POLL_INTERVAL, LONGEST_REST)).await;
        }
    }
}
