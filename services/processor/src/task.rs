//! The work of one window on one partition.

use arrow::array::RecordBatch;
use tidemark_formats::{Encoder, Message};
use tidemark_kafka::{Changelog, Outgoing};
use tidemark_operators::{Changes, Operator, Output};
use tidemark_plan::Window;
use tidemark_schema::{Position, TopicIdentity};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::meter::Meter;

/// A transaction must end within its timeout, so it changes about this many results at most, whatever the budget.
pub const MAX_WORK: usize = 400_000;

/// **Why nothing is lost or doubled.** Each input partition has a [`Changelog`]. One transaction carries all that the
/// operator sends out, the changed state and, as part of that state, the input offset. So whoever takes the journal
/// next goes on from exactly the messages that the committed output reflects. Regrouping is two such steps in a row.
pub struct Task<'a> {
    pub changelog: Changelog,
    pub operator: Operator,
    pub is_closing: bool,
    /// In rows.
    pub uncommitted: usize,
    /// When the oldest uncommitted row reached ingest.
    pub arrived: Option<Timestamp>,
    pub meter: Meter<'a>,
}

/// What the tasks of a window share.
pub struct Wiring<'a> {
    pub window: &'a Window,
    /// The topic that they read.
    pub topic: TopicIdentity,
    /// One for each of the window's tables.
    pub encoders: Vec<Encoder>,
    /// How much work they may collect together.
    pub most_work: usize,
}

impl Task<'_> {
    /// Commits on the way if the rows are too much for one transaction.
    pub fn apply(&mut self, rows: &RecordBatch, offsets: &[i64], wiring: &Wiring<'_>) -> Result<(), Failure> {
        let mut taken = 0;
        loop {
            let more =
                self.operator.apply(&rows.slice(taken, rows.num_rows() - taken), wiring.most_work.min(MAX_WORK))?;
            (taken, self.uncommitted) = (taken + more, self.uncommitted + more);
            let Some(&next) = offsets.get(taken) else { return Ok(()) };
            self.commit(Position::new(next, wiring.topic), wiring)?;
        }
    }

    /// Closing a window with many groups takes several transactions.
    pub fn commit(&mut self, position: Position, wiring: &Wiring<'_>) -> Result<(), Failure> {
        (self.is_closing, self.uncommitted) = (false, 0);
        self.commit_once(position, wiring)?;
        while self.operator.is_behind() {
            self.commit_once(position, wiring)?;
        }
        Ok(())
    }

    fn commit_once(&mut self, position: Position, wiring: &Wiring<'_>) -> Result<(), Failure> {
        let Changes { outputs, parcels, state, tally } = self.operator.flush(position, self.changelog.store())?;
        let (mut outgoing, arrived) = (Vec::new(), self.arrived.take());
        for encoder in &wiring.encoders {
            for Output { table, deleted, rows } in outputs.iter().filter(|it| it.table.name == encoder.table().name) {
                for messages in [encoder.tombstones(deleted)?, encoder.encode(rows)?] {
                    outgoing.push(Outgoing { arrived, ..Outgoing::new(&table.topic.name, messages) });
                }
            }
        }
        if let Some(shuffle) = &wiring.window.shuffle {
            let message = |(partition, parcel): (_, Vec<u8>)| Message {
                key: None,
                value: Some(parcel.into()),
                partition: Some(partition),
            };
            outgoing.push(Outgoing {
                arrived,
                ..Outgoing::new(&shuffle.table.topic.name, parcels.into_iter().map(message).collect())
            });
        }
        self.changelog.commit(&outgoing, &state)?;
        self.meter.committed(tally, &outputs);
        Ok(())
    }
}
