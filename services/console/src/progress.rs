//! The lag and watermarks of each consumer of a pipeline. They come from Kafka, which knows them wherever the consumer
//! runs, and also while it is down.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, KafkaError, LagMonitor, Progress, Subscription};
use tidemark_schema::Table;
use tidemark_workers::{Worker, Workers};

use crate::demand::Demand;

const POLL_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct ConsumerMonitor {
    demand: Demand,
    latest: Mutex<Vec<ConsumerProgress>>,
}

#[derive(Clone, Serialize)]
pub(crate) struct ConsumerProgress {
    /// The table that the consumer feeds.
    pub table: String,
    /// `window`, `lake` or `postgres`.
    pub step: &'static str,
    pub lag: i64,
    pub stalled_seconds: u64,
    /// The least and the greatest among the partitions.
    pub watermarks: Option<[String; 2]>,
}

struct WatchedConsumer {
    table: String,
    step: &'static str,
    subscription: Subscription,
}

impl ConsumerMonitor {
    /// Returns the progress from the latest poll, and keeps the polling going. Polling stops while nobody asks, so the
    /// first call after such a pause returns nothing. So does a call while Kafka is unreachable.
    pub fn progress(&self) -> Vec<ConsumerProgress> {
        self.demand.renew();
        self.latest.lock().clone()
    }

    pub fn start(self: &Arc<Self>, pipeline: &Pipeline, cluster: &Cluster, workers: &Workers) {
        let mut consumers = Vec::new();
        let mut add = |table: &Table, step, subscription| {
            consumers.push(WatchedConsumer { table: table.name.clone(), step, subscription })
        };
        for window in &pipeline.windows {
            for subscription in Subscription::window(&window.topology()) {
                add(&window.table, "window", subscription);
            }
        }
        for table in pipeline.lake_tables() {
            add(table, "lake", Subscription::lake(table));
        }
        for table in pipeline.tables().filter(|table| table.sinks.postgres) {
            add(table, "postgres", Subscription::postgres(table));
        }
        let monitor = Arc::clone(self);
        let cluster = cluster.clone();
        workers.spawn(format!("{}.overview", pipeline.name), move |worker| {
            while monitor.demand.wait(worker) {
                monitor.watch(&consumers, &cluster, worker)?;
                monitor.latest.lock().clear();
            }
            Ok(())
        });
    }

    fn watch(&self, consumers: &[WatchedConsumer], cluster: &Cluster, worker: &Worker) -> Result<(), KafkaError> {
        let mut lag_monitors = Vec::new();
        for consumer in consumers {
            lag_monitors.push(LagMonitor::new(cluster, &consumer.subscription)?);
        }
        while self.demand.is_active(worker) {
            let mut progress = Vec::new();
            for (WatchedConsumer { table, step, .. }, lag_monitor) in consumers.iter().zip(&mut lag_monitors) {
                if worker.is_stopping() {
                    break;
                }
                let Some(Progress { lag, stalled, watermarks }) = lag_monitor.look() else { continue };
                // A partition that has no watermark yet has a placeholder, which lies outside the storable range.
                let real = watermarks.iter().filter(|watermark| watermark.is_storable());
                let range = real.clone().min().zip(real.max());
                let watermarks = range.map(|(least, greatest)| [least.to_string(), greatest.to_string()]);
                progress.push(ConsumerProgress {
                    table: table.clone(),
                    step,
                    lag,
                    stalled_seconds: stalled.as_secs(),
                    watermarks,
                });
            }
            *self.latest.lock() = progress;
            worker.pause(POLL_INTERVAL);
        }
        Ok(())
    }
}
