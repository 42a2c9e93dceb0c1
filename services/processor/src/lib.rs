//! The service that computes windows and writes the lake. The two meet only in Kafka: the lake writers read committed
//! topics, so a slow lake does not hold the windows back.

mod lake;
mod windows;

use std::sync::Arc;
use std::time::Duration;

use lake::LakeFeed;
use tidemark_kafka::{Batched, Cluster, Member, Sharing, Subscription};
use tidemark_lake::Lake;
use tidemark_pipeline::{Pipeline, Table, Topic, Window};
use tidemark_workers::Workers;
use windows::Windows;

const WINDOWS_COMMIT_EVERY: Duration = Duration::from_millis(100);

pub struct Processor {
    pub cluster: Cluster,
    pub lake: Lake,
    pub member: Member,
    /// Longer means fewer and larger files.
    pub lake_commit_every: Duration,
}

/// The topics that the service needs beyond those of the pipeline's tables.
pub fn topics(pipeline: &Pipeline) -> Vec<Topic> {
    pipeline.windows.iter().map(|window| windows::state_topic(window)).collect()
}

impl Processor {
    /// Starts a worker for each window and each lake table, and returns what they read.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let windows = pipeline.windows.iter().map(|window| self.compute(window, workers));
        windows.chain(pipeline.tables().map(|table| self.store(table, workers))).collect()
    }

    fn compute(&self, window: &Arc<Window>, workers: &Workers) -> Subscription {
        let purpose = format!("window.{}", window.table.name);
        let subscription =
            Subscription::new(&window.stream.table, &purpose, Sharing::ByPartition, WINDOWS_COMMIT_EVERY);
        let (own, window, cluster, member) =
            (subscription.clone(), Arc::clone(window), self.cluster.clone(), self.member.clone());
        workers.spawn(own.group.clone(), move |worker| {
            own.consume(&cluster, &member, &mut Windows::new(&window, &cluster, &member)?, worker)
        });
        subscription
    }

    fn store(&self, table: &Arc<Table>, workers: &Workers) -> Subscription {
        // Two writers that rewrite the same folders would keep undoing each other's work.
        let sharing = if table.has_revisions() { Sharing::Whole } else { Sharing::ByPartition };
        let subscription = Subscription::new(table, "lake", sharing, self.lake_commit_every);
        let (own, lake, cluster, member) =
            (subscription.clone(), self.lake.clone(), self.cluster.clone(), self.member.clone());
        workers.spawn(own.group.clone(), move |worker| {
            let feed = LakeFeed::open(&lake, &own.table, cluster.name(&own.table.topic.name), worker)?;
            own.consume(&cluster, &member, &mut Batched::new(feed), worker)
        });
        subscription
    }
}
