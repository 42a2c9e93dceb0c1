//! How far each consumer of a pipeline has come. Kafka knows, wherever the consumer runs, and also when it does not.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, KafkaError, Onlooker, Progress, Subscription};
use tidemark_schema::Table;
use tidemark_workers::{Worker, Workers};

use crate::demand::Demand;

const LOOK_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Consumers {
    demand: Demand,
    latest: Mutex<Vec<Reading>>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Reading {
    /// The one that it feeds.
    pub table: String,
    /// `window`, `lake` or `postgres`.
    pub step: &'static str,
    pub lag: i64,
    pub stalled_seconds: u64,
    /// The least and the greatest among the partitions.
    pub watermarks: Option<[String; 2]>,
}

type Watched = (String, &'static str, Subscription);

impl Consumers {
    /// Empty for a moment after nobody has asked for a while, and while Kafka is away.
    pub fn readings(&self) -> Vec<Reading> {
        self.demand.renew();
        self.latest.lock().clone()
    }

    pub fn start(self: &Arc<Self>, pipeline: &Pipeline, cluster: &Cluster, workers: &Workers) {
        let mut all = Vec::new();
        let mut add = |table: &Table, step, subscription| all.push((table.name.clone(), step, subscription));
        for window in &pipeline.windows {
            Subscription::window(&window.topology()).into_iter().for_each(|it| add(&window.table, "window", it));
        }
        pipeline.lake_tables().for_each(|it| add(it, "lake", Subscription::lake(it)));
        pipeline.tables().filter(|it| it.sinks.postgres).for_each(|it| add(it, "postgres", Subscription::postgres(it)));
        let (own, cluster) = (Arc::clone(self), cluster.clone());
        workers.spawn(format!("{}.overview", pipeline.name), move |worker| {
            while own.demand.wait(worker) {
                own.watch(&all, &cluster, worker)?;
                own.latest.lock().clear();
            }
            Ok(())
        });
    }

    fn watch(&self, all: &[Watched], cluster: &Cluster, worker: &Worker) -> Result<(), KafkaError> {
        let mut onlookers = all.iter().map(|(.., it)| Onlooker::new(cluster, it)).collect::<Result<Vec<_>, _>>()?;
        while self.demand.lasts(worker) {
            let reading = |((table, step, _), onlooker): (&Watched, &mut Onlooker<'_>)| {
                let Progress { lag, stalled, watermarks } = onlooker.look()?;
                let known = watermarks.iter().filter(|it| it.is_storable());
                let watermarks = known.clone().min().zip(known.max()).map(|(a, b)| [a.to_string(), b.to_string()]);
                Some(Reading { table: table.clone(), step, lag, stalled_seconds: stalled.as_secs(), watermarks })
            };
            let readings =
                all.iter().zip(&mut onlookers).take_while(|_| !worker.is_stopping()).filter_map(reading).collect();
            *self.latest.lock() = readings;
            worker.pause(LOOK_EVERY);
        }
        Ok(())
    }
}
