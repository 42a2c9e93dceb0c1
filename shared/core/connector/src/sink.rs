//! The [`Sink`] trait, and the [`ChangeBatch`] that a sink stores at each commit.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use tidemark_schema::{Position, RejectCode};
use tidemark_workers::Failure;

use crate::{BadMessage, Rows};

/// A place that stores rows and positions in one atomic step.
pub trait Sink {
    /// Prepares to write a partition. It need not fence the previous owner, whom the offset check of
    /// [`write`](Self::write) keeps out.
    fn claim(&mut self, partition: i32) -> Result<(), Failure>;

    fn release(&mut self, _partition: i32) -> Result<(), Failure> {
        Ok(())
    }

    /// Reads the stored position of a partition, never from a cache.
    fn position(&mut self, partition: i32) -> Result<Position, Failure>;

    /// Stores the changes. Must store nothing unless every stored offset still equals its [`Advance::from`].
    fn write(&mut self, changes: ChangeBatch, rejecter: &dyn Rejecter) -> Result<(), Failure>;

    /// Periodic cleanup, such as removing files that a crashed writer has left. Called at each tick of the consumer
    /// loop, also while there are no rows to write.
    fn upkeep(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

/// What one commit does to a table: first the deletions, then the rows.
pub struct ChangeBatch {
    /// The partitions of the topic that had a `load: replace` marker. The
    /// [replaceable](tidemark_schema::Table::replaceable) rows that were stored from them earlier are deleted.
    pub replaced: BTreeSet<i32>,
    /// The keys of the rows to delete, in the table's key columns.
    pub deleted: Vec<RecordBatch>,
    pub rows: Vec<Rows>,
    /// The new positions, only of the partitions that have moved.
    pub advances: Vec<Advance>,
}

/// How far one partition has been read since its last commit.
#[derive(Clone, Copy, Debug)]
pub struct Advance {
    pub partition: i32,
    /// The offset of the last commit. If the stored offset differs, a second writer has been at work.
    pub from: i64,
    pub to: Position,
}

impl Advance {
    pub fn has_moved(&self) -> bool {
        self.to.offset != self.from
    }
}

/// Takes the messages that a sink cannot store, so that they stop nothing and are not lost.
pub trait Rejecter {
    /// Must be called before committing past the messages, and with the messages in the order of their offsets.
    fn reject(&self, code: RejectCode, messages: &[BadMessage]) -> Result<(), Failure>;
}
