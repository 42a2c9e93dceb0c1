//! The service that computes windows and writes the lake. The two meet only in Kafka: the lake writers read committed
//! topics, so a slow lake does not hold the windows back.

mod backfill;
mod lake;
mod meter;
mod task;
mod widened;
mod windows;

use std::sync::Arc;
use std::time::Duration;

use lake::LakeSink;
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_kafka::{Batched, Cluster, Member, Subscription};
use tidemark_operators::{Budget, Stage};
use tidemark_plan::Window;
use tidemark_schema::Table;
use tidemark_workers::Workers;
use windows::Windows;

#[derive(Clone)]
pub struct Processor {
    pub cluster: Cluster,
    pub lake: Lake,
    pub member: Member,
    /// Longer means fewer and larger files.
    pub lake_commit_every: Duration,
    /// For each window.
    pub budget: Budget,
}

impl Processor {
    /// Starts a worker for each window and each lake table, and returns what they read.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let windows = pipeline.windows.iter().flat_map(|window| self.compute(window, workers));
        windows.chain(pipeline.lake_tables().map(|table| self.store(table, workers))).collect()
    }

    fn compute(&self, window: &Arc<Window>, workers: &Workers) -> Vec<Subscription> {
        let subscriptions = Subscription::window(&window.topology());
        for ((stage, ..), own) in Stage::all(window).zip(subscriptions.clone()) {
            let (processor, window, mut rebuild) = (self.clone(), Arc::clone(window), None);
            workers.spawn(own.group.clone(), move |worker| {
                if !processor.await_recomputation(&window, stage, worker)? {
                    return Ok(());
                }
                let windows = Windows::new(&processor, &window, stage, &mut rebuild, worker);
                let mut windows = windows.map_err(|failure| own.with_remedy(failure))?;
                own.consume(&processor.cluster, &processor.member, &mut windows, worker)
            });
        }
        subscriptions
    }

    fn store(&self, table: &Arc<Table>, workers: &Workers) -> Subscription {
        let (subscription, lake, cluster, member) =
            (Subscription::lake(table), self.lake.clone(), self.cluster.clone(), self.member.clone());
        let (own, commit_every) = (subscription.clone(), self.lake_commit_every);
        workers.spawn(own.group.clone(), move |worker| {
            cluster.check_current(&own.table)?;
            let feed = LakeSink::open(&lake, &own.table, cluster.name(&own.table.topic.name), worker)?;
            own.consume(&cluster, &member, &mut Batched::new(feed, &own.table, commit_every), worker)
        });
        subscription
    }
}
