//! The sources that ingest pulls from: folders, URLs and topics. A source that fails is retried and reported, but
//! leaves the service ready: a publisher's outage is no reason to turn other senders away.

mod avro;
mod folder;
mod landing;
mod topic;
mod url;

use std::sync::Arc;
use std::time::Duration;

use tidemark_files::Options;
use tidemark_kafka::Cluster;
use tidemark_schema::{LoadSource, Receipt};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Backoff, Failure, Worker, Workers};
use tracing::info;

use crate::Settings;
use crate::loader::Loader;
use crate::target::Target;

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);

/// A source's loop. It runs until the service stops, or until it fails and is called again.
type SourceLoop = Box<dyn FnMut(&mut Context<'_>) -> Result<(), Failure> + Send>;

/// What a source works with.
struct Context<'a> {
    loader: &'a Arc<Loader>,
    target: &'a Arc<Target>,
    read_options: &'a Options,
    worker: &'a Worker,
    /// The metric that says whether the source works.
    up: Gauges<1>,
    /// The delays between attempts. A success resets it.
    backoff: Backoff,
    /// The minimum wait after the current failure, if the other side has asked for one.
    retry_after: Option<Duration>,
}

pub fn start(loader: &Arc<Loader>, target: &Arc<Target>, settings: &Settings, cluster: &Cluster, workers: &Workers) {
    let stream = &target.stream;
    let spawn = |source: LoadSource, max_retry_delay: Duration, mut run_source: SourceLoop| {
        let loader = Arc::clone(loader);
        let target = Arc::clone(target);
        let read_options = settings.read_options.clone();
        workers.spawn(format!("{}.{}", stream.table, source.as_str()), move |worker| {
            let table = &target.stream.table;
            let up = Gauges::new([&metrics::SOURCE_UP], &[&table.namespace, &table.name, source.as_str()]);
            let mut context = Context {
                loader: &loader,
                target: &target,
                read_options: &read_options,
                worker,
                up,
                backoff: Backoff::new(FIRST_RETRY_DELAY, max_retry_delay),
                retry_after: None,
            };
            worker.ready();
            while let Err(failure) = run_source(&mut context) {
                context.report_down(&failure.to_string());
                let requested_delay = context.retry_after.take().unwrap_or_default();
                if !worker.pause(context.backoff.next_delay().max(requested_delay)) {
                    break;
                }
            }
            Ok(())
        });
    };
    if stream.folder.is_some() {
        let data = settings.data_folder.clone();
        spawn(LoadSource::Folder, Duration::from_secs(10), Box::new(move |context| folder::watch(context, &data)));
    }
    if let Some(url) = &stream.url {
        let mut last_fetch = url::LastFetch::default();
        spawn(
            LoadSource::Url,
            url.every.duration().min(Duration::from_secs(600)),
            Box::new(move |context| url::follow(context, &mut last_fetch)),
        );
    }
    if stream.kafka.is_some() {
        let cluster = cluster.clone();
        spawn(LoadSource::Kafka, Duration::from_secs(5), Box::new(move |context| topic::follow(context, &cluster)));
    }
}

impl Context<'_> {
    fn report_up(&mut self) {
        self.report_up_with_warning(None);
    }

    fn report_up_with_warning(&mut self, warning: Option<String>) {
        self.worker.show(warning.as_slice());
        self.up.set([Some(1.0)]);
        self.backoff.reset();
    }

    fn report_down(&self, reason: &str) {
        self.worker.warn(reason);
        self.up.set([Some(0.0)]);
    }

    /// Waits while no load could be stored, which the service's readiness already shows. Returns false if the worker
    /// is stopping.
    fn await_kafka(&self) -> bool {
        while self.loader.check_available(self.target).is_err() && self.worker.pause(Duration::from_millis(200)) {}
        !self.worker.is_stopping()
    }

    fn log(&self, what: &str, receipt: &Receipt) {
        let Receipt { load_id, accepted, rejected, duplicate, .. } = receipt;
        info!(stream = %self.target.stream.table, load_id, accepted, rejected, duplicate, "{what:?}: {}", receipt.status.as_str());
    }
}
