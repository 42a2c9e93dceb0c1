//! The service that computes windows and writes the lake. The two meet only in Kafka: the lake writers read committed
//! topics, so a slow lake does not hold the windows back.

mod backfill;
mod lake;
mod metrics;
mod task;
mod widened;
mod windows;

use std::sync::Arc;
use std::time::Duration;

use lake::LakeSink;
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_kafka::{Cluster, Member, SinkHandler, Subscription};
use tidemark_operators::{Budget, Stage};
use tidemark_plan::Window;
use tidemark_schema::Table;
use tidemark_workers::Workers;
use windows::WindowHandler;

#[derive(Clone)]
pub struct Processor {
    pub cluster: Cluster,
    pub lake: Lake,
    pub member: Member,
    /// The time between commits to a lake table. Longer means fewer and larger files.
    pub lake_commit_every: Duration,
    /// The memory budget of each window.
    pub budget: Budget,
}

impl Processor {
    /// Starts a worker for each window and each lake table, and returns what they read.
    pub fn start(&self, pipeline: &Pipeline, workers: &Workers) -> Vec<Subscription> {
        let windows = pipeline.windows.iter().flat_map(|window| self.start_window(window, workers));
        windows.chain(pipeline.lake_tables().map(|table| self.start_lake_writer(table, workers))).collect()
    }

    /// Starts a worker for each stage of the window.
    fn start_window(&self, window: &Arc<Window>, workers: &Workers) -> Vec<Subscription> {
        let subscriptions = Subscription::window(&window.topology());
        for ((stage, ..), subscription) in Stage::all(window).zip(subscriptions.clone()) {
            let (processor, window, mut rebuild_watch) = (self.clone(), Arc::clone(window), None);
            workers.spawn(subscription.group.clone(), move |worker| {
                if !processor.await_recomputation(&window, stage, worker)? {
                    return Ok(());
                }
                let handler = WindowHandler::new(&processor, &window, stage, &mut rebuild_watch, worker);
                let mut handler = handler.map_err(|failure| subscription.with_remedy(failure))?;
                subscription.consume(&processor.cluster, &processor.member, &mut handler, worker)
            });
        }
        subscriptions
    }

    fn start_lake_writer(&self, table: &Arc<Table>, workers: &Workers) -> Subscription {
        let (subscription, lake, cluster, member) =
            (Subscription::lake(table), self.lake.clone(), self.cluster.clone(), self.member.clone());
        let (input, commit_every) = (subscription.clone(), self.lake_commit_every);
        workers.spawn(input.group.clone(), move |worker| {
            cluster.check_current(&input.table)?;
            let sink = LakeSink::open(&lake, &input.table, cluster.name(&input.table.topic.name), worker)?;
            input.consume(&cluster, &member, &mut SinkHandler::new(sink, &input.table, commit_every), worker)
        });
        subscription
    }
}
