//! The service that computes windows and writes the lake. The two meet only in Kafka: the lake writers read committed
//! topics, so a slow lake does not hold the windows back.

mod lake;
mod meter;
mod windows;

use std::sync::Arc;
use std::time::Duration;

use lake::LakeFeed;
use tidemark_kafka::{Batched, Cluster, Member, Subscription};
use tidemark_lake::Lake;
use tidemark_pipeline::{Pipeline, Table, Window};
use tidemark_workers::Workers;
use windows::Windows;

pub struct Processor {
    pub cluster: Cluster,
    pub lake: Lake,
    pub member: Member,
    /// Longer means fewer and larger files.
    pub lake_commit_every: Duration,
}

impl Processor {
    /// Starts a worker for each window and each lake table, and returns what they read.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let windows = pipeline.windows.iter().map(|window| self.compute(window, workers));
        windows.chain(pipeline.tables().map(|table| self.store(table, workers))).collect()
    }

    fn compute(&self, window: &Arc<Window>, workers: &Workers) -> Subscription {
        let (subscription, window, cluster, member) =
            (Subscription::window(window), Arc::clone(window), self.cluster.clone(), self.member.clone());
        let (own, mut rebuild) = (subscription.clone(), None);
        workers.spawn(own.group.clone(), move |worker| {
            let mut windows =
                Windows::new(&window, &cluster, &member, &mut rebuild).map_err(|failure| own.with_remedy(failure))?;
            own.consume(&cluster, &member, &mut windows, worker)
        });
        subscription
    }

    fn store(&self, table: &Arc<Table>, workers: &Workers) -> Subscription {
        let (subscription, lake, cluster, member) =
            (Subscription::lake(table), self.lake.clone(), self.cluster.clone(), self.member.clone());
        let (own, commit_every) = (subscription.clone(), self.lake_commit_every);
        workers.spawn(own.group.clone(), move |worker| {
            let feed = LakeFeed::open(&lake, &own.table, cluster.name(&own.table.topic.name), worker)?;
            own.consume(&cluster, &member, &mut Batched::new(feed, &own.table, commit_every), worker)
        });
        subscription
    }
}
