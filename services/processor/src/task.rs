//! A task runs one window on one partition: it takes rows, and commits results and state in Kafka transactions.

use arrow::array::RecordBatch;
use tidemark_formats::{Encoder, Message};
use tidemark_kafka::{Changelog, Outgoing};
use tidemark_operators::{Changes, Operator, Output};
use tidemark_plan::Window;
use tidemark_schema::{Position, TopicIdentity};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::metrics::TaskMetrics;

/// A transaction must end within its timeout, so it changes about this many results at most, whatever the budget.
pub const MAX_WORK: usize = 400_000;

/// **Why nothing is lost or doubled.** Each input partition has a [`Changelog`]. One transaction carries all that the
/// operator sends out, the changed state and, as part of that state, the input offset. So whoever takes the changelog
/// next goes on from exactly the messages that the committed output reflects. A shuffle is two such steps in a row.
pub struct Task<'a> {
    pub changelog: Changelog,
    pub operator: Operator,
    /// Whether windows are closing, so that a commit is due even without new rows.
    pub is_closing: bool,
    /// The rows applied since the last commit.
    pub uncommitted_rows: usize,
    /// When the oldest uncommitted row reached ingest.
    pub arrived: Option<Timestamp>,
    pub metrics: TaskMetrics<'a>,
}

/// What the tasks of a window share.
pub struct TaskContext<'a> {
    pub window: &'a Window,
    /// The topic that the tasks read.
    pub topic: TopicIdentity,
    /// An encoder for each of the window's tables.
    pub encoders: Vec<Encoder>,
    /// How much uncommitted work the tasks may hold together.
    pub max_work: usize,
}

impl Task<'_> {
    /// Applies the rows, and commits along the way if they are too many for one transaction.
    pub fn apply(&mut self, rows: &RecordBatch, offsets: &[i64], context: &TaskContext<'_>) -> Result<(), Failure> {
        let mut applied = 0;
        loop {
            let newly_applied =
                self.operator.apply(&rows.slice(applied, rows.num_rows() - applied), context.max_work.min(MAX_WORK))?;
            (applied, self.uncommitted_rows) = (applied + newly_applied, self.uncommitted_rows + newly_applied);
            let Some(&next_offset) = offsets.get(applied) else { return Ok(()) };
            self.commit(Position::new(next_offset, context.topic), context)?;
        }
    }

    /// Commits everything up to `position`. Closing a window with many groups takes several transactions.
    pub fn commit(&mut self, position: Position, context: &TaskContext<'_>) -> Result<(), Failure> {
        (self.is_closing, self.uncommitted_rows) = (false, 0);
        self.commit_once(position, context)?;
        while self.operator.is_behind() {
            self.commit_once(position, context)?;
        }
        Ok(())
    }

    fn commit_once(&mut self, position: Position, context: &TaskContext<'_>) -> Result<(), Failure> {
        let Changes { outputs, shuffle_messages, state, row_counts } =
            self.operator.flush(position, self.changelog.store())?;
        let (mut outgoing, arrived) = (Vec::new(), self.arrived.take());
        for encoder in &context.encoders {
            for Output { table, deleted, rows } in
                outputs.iter().filter(|output| output.table.name == encoder.table().name)
            {
                for messages in [encoder.tombstones(deleted)?, encoder.encode(rows)?] {
                    outgoing.push(Outgoing { arrived, ..Outgoing::new(&table.topic.name, messages) });
                }
            }
        }
        if let Some(shuffle) = &context.window.shuffle {
            let message = |(partition, payload): (_, Vec<u8>)| Message {
                key: None,
                value: Some(payload.into()),
                partition: Some(partition),
            };
            outgoing.push(Outgoing {
                arrived,
                ..Outgoing::new(&shuffle.table.topic.name, shuffle_messages.into_iter().map(message).collect())
            });
        }
        self.changelog.commit(&outgoing, &state)?;
        self.metrics.record_commit(row_counts, &outputs);
        Ok(())
    }
}
