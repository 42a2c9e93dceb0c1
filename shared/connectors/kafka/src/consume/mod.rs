//! The consumer loop, written once for every service: poll, decode, apply, commit.

mod consumer_loop;
mod decoding;
mod group;
mod meter;
mod rebalance_trigger;
mod sink_handler;

use std::sync::Arc;
use std::time::Duration;

pub use sink_handler::SinkHandler;
use tidemark_connector::{Advance, Rejecter, Rows};
use tidemark_schema::{Position, Table, WindowTopology};
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker, Workers};

use crate::{Cluster, KafkaError, Member};

/// One purpose for which a table's topic is read.
#[derive(Clone)]
pub struct Subscription {
    /// Without the deployment's prefix. It also names the worker.
    pub group: String,
    pub table: Arc<Table>,
    sharing: Sharing,
    /// The handle of the table that is made from what is read.
    output_table: String,
}

/// How the copies of a service divide a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sharing {
    ByPartition,
    /// One copy reads it all, and the others stand by.
    Whole,
}

/// What is done with a topic's rows. A handler stores its position with its output; after any error it is dropped.
pub trait Handler {
    /// Takes partitions over from whoever had them, and says where to go on in each.
    fn claim(&mut self, partitions: &[i32]) -> Result<Vec<Position>, Failure>;

    /// Forgets a partition, and whatever of it is not committed.
    fn release(&mut self, partition: i32) -> Result<(), Failure>;

    /// Voids the replaceable rows that a partition has had so far.
    fn replace(&mut self, partition: i32) -> Result<(), Failure>;

    fn apply(&mut self, rows: Rows, deleted: Rows) -> Result<(), Failure>;

    /// Called on every turn of the loop, with the partitions that are read to their end and for how long they have
    /// been quiet. Returns whether there is something to commit even without new rows.
    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure>;

    /// The least time between commits, unless the handler [is full](Self::is_full).
    fn commit_every(&self) -> Duration;

    fn is_full(&self) -> bool;

    /// A partition's watermark, for display only.
    fn watermark(&self, _partition: i32) -> Option<Timestamp> {
        None
    }

    /// Makes all that was applied durable, together with the new positions. Every claimed partition is listed.
    fn commit(&mut self, advances: &[Advance], rejecter: &dyn Rejecter) -> Result<(), Failure>;
}

impl Subscription {
    /// The subscriptions of a window: its stream's topic, and then its shuffle topic, if it has one.
    pub fn window(window: &WindowTopology) -> Vec<Self> {
        let (purpose, output_table) = (format!("window.{}", window.table.name), window.table.handle());
        let shuffled = window.shuffle.as_ref().map(|shuffle| Self::new(shuffle, "window", Sharing::ByPartition));
        let subscriptions = [Self::new(&window.input, &purpose, Sharing::ByPartition)].into_iter().chain(shuffled);
        subscriptions.map(|subscription| Self { output_table: output_table.clone(), ..subscription }).collect()
    }

    pub fn lake(table: &Arc<Table>) -> Self {
        // Two writers that rewrite the same folders would keep undoing each other's work.
        let rewrites = table.has_revisions() || !table.replacing.is_empty();
        Self::new(table, "lake", if rewrites { Sharing::Whole } else { Sharing::ByPartition })
    }

    pub fn postgres(table: &Arc<Table>) -> Self {
        Self::new(table, "postgres", Sharing::ByPartition)
    }

    pub fn notify(table: &Arc<Table>) -> Self {
        Self::new(table, "notify", Sharing::Whole)
    }

    fn new(table: &Arc<Table>, purpose: &str, sharing: Sharing) -> Self {
        Self {
            group: format!("{}.{purpose}", table.topic.name),
            table: Arc::clone(table),
            sharing,
            output_table: table.handle(),
        }
    }

    /// The pipeline and the consumer, as metrics name them.
    pub(crate) fn labels(&self) -> [&str; 2] {
        [self.output_table.split('.').next().unwrap_or_default(), &self.group]
    }

    /// Starts a worker that runs `work`, which is to [consume](Self::consume) this subscription, and restarts it after
    /// each failure.
    pub fn spawn(
        &self,
        workers: &Workers,
        mut work: impl FnMut(&Self, &Worker) -> Result<(), Failure> + Send + 'static,
    ) {
        let subscription = self.clone();
        workers.spawn(self.group.clone(), move |worker| work(&subscription, worker));
    }

    /// Feeds `handler` until the process stops or something fails.
    pub fn consume(
        &self,
        cluster: &Cluster,
        member: &Member,
        handler: &mut dyn Handler,
        worker: &Worker,
    ) -> Result<(), Failure> {
        let outcome = consumer_loop::ConsumerLoop::new(self, cluster, member, handler)
            .map_err(Failure::from)
            .and_then(|consumer_loop| consumer_loop.run(worker));
        outcome.map_err(|failure| self.with_remedy(failure))
    }

    /// Adds the remedy to the message, if the failure is a loss of messages.
    pub fn with_remedy(&self, failure: Failure) -> Failure {
        match failure.downcast_ref::<KafkaError>() {
            Some(error) if error.is_loss() => {
                let table = &self.output_table;
                format!("{error}. {table} has stopped rather than go on with a gap; run `tidemark rebuild {table}`")
                    .into()
            }
            _ => failure,
        }
    }
}
