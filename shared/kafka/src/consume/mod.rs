//! The consume loop, written once for every service: poll, decode, apply, commit.

mod batched;
mod group;
mod pump;

use std::sync::Arc;
use std::time::Duration;

pub use batched::{Batched, Destination};
use tidemark_codec::Rows;
use tidemark_pipeline::Table;
use tidemark_workers::{Failure, Worker};

use crate::{Cluster, Member, Rejecter};

/// One purpose for which a table's topic is read.
#[derive(Clone)]
pub struct Subscription {
    /// Without the deployment's prefix. It also names the worker.
    pub group: String,
    pub table: Arc<Table>,
    pub sharing: Sharing,
    /// The least time between commits, unless the handler is full.
    pub commit_every: Duration,
}

/// How the copies of a service divide a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    ByPartition,
    /// One copy reads it all, and the others stand by.
    Whole,
}

/// How far one partition has been read since its last commit.
#[derive(Clone, Copy, Debug)]
pub struct Advance {
    pub partition: i32,
    pub from: i64,
    pub to: i64,
}

/// What is done with a topic's rows. A handler stores its position with its output; after any error it is dropped.
pub trait Handler {
    /// Takes a partition over from whoever had it, and says at which offset to go on.
    fn claim(&mut self, partition: i32) -> Result<i64, Failure>;

    /// Forgets a partition, and whatever of it is not committed.
    fn release(&mut self, partition: i32) -> Result<(), Failure>;

    fn apply(&mut self, rows: Rows) -> Result<(), Failure>;

    /// Called on every turn of the loop, with the partitions that are read to their end and for how long they have
    /// been quiet. Returns whether there is something to commit even without new rows.
    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure>;

    /// Whether memory calls for a commit now.
    fn is_full(&self) -> bool;

    /// Makes all that was applied durable, together with the new offsets. Every claimed partition is listed.
    fn commit(&mut self, advances: &[Advance], rejecter: &Rejecter<'_>) -> Result<(), Failure>;
}

impl Subscription {
    /// `purpose` tells this reader of the topic from its others.
    pub fn new(table: &Arc<Table>, purpose: &str, sharing: Sharing, commit_every: Duration) -> Self {
        Self { group: format!("{}.{purpose}", table.topic.name), table: Arc::clone(table), sharing, commit_every }
    }

    /// Feeds `handler` until the process stops or something fails.
    pub fn consume(
        &self,
        cluster: &Cluster,
        member: &Member,
        handler: &mut dyn Handler,
        worker: &Worker,
    ) -> Result<(), Failure> {
        pump::Pump::new(self, cluster, member, handler)?.run(worker)
    }
}
