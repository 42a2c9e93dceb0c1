//! The sink that writes the rows of a topic to its lake table. The offsets are stored as application transactions in
//! the table's own Delta log; see [`Writer::commit`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_connector::{ChangeBatch, Rejecter, Sink};
use tidemark_delta::{AppTransaction, Lake, LakeError, Writer, rows_to_store};
use tidemark_schema::{Position, Table};
use tidemark_workers::{Failure, Worker};

const SWEEP_EVERY: Duration = Duration::from_secs(600);

pub struct LakeSink<'a> {
    worker: &'a Worker,
    table: &'a Table,
    topic: String,
    writer: Writer,
    /// When the table was last swept. `None` makes a sweep due.
    last_sweep: Option<Instant>,
    sweep_after_commit: bool,
}

impl<'a> LakeSink<'a> {
    pub fn open(lake: &Lake, table: &'a Arc<Table>, topic: String, worker: &'a Worker) -> Result<Self, LakeError> {
        let writer = worker.block_on(lake.writer(table))?;
        Ok(Self { worker, table, topic, writer, last_sweep: None, sweep_after_commit: false })
    }
}

impl Sink for LakeSink<'_> {
    fn claim(&mut self, _: i32) -> Result<(), Failure> {
        // The last owner may have died between publishing a file and committing it.
        self.last_sweep = None;
        Ok(())
    }

    fn position(&mut self, partition: i32) -> Result<Position, Failure> {
        let log = self.writer.log_mut();
        self.worker.block_on(log.refresh())?;
        Ok(self.worker.block_on(log.position(&self.topic, partition))?)
    }

    fn write(
        &mut self,
        ChangeBatch { replaced, deleted, rows, advances }: ChangeBatch,
        _: &dyn Rejecter,
    ) -> Result<(), Failure> {
        // Compaction and drops change the table concurrently, and a commit that has missed one may be refused.
        self.worker.block_on(self.writer.log_mut().refresh())?;
        let drops = Arc::clone(self.writer.log().drops());
        let delete_filter = drops.delete_filter(self.table);
        let rows = rows.into_iter().map(|rows| rows_to_store(self.table, &rows.without_dropped(&delete_filter)?.batch));
        let rows = rows.collect::<Result<Vec<_>, _>>()?;
        let mut commit = self.worker.block_on(self.writer.stage_after_deleting(&deleted, &rows))?;
        self.worker.block_on(self.writer.stage_replacement(&replaced, &mut commit))?;
        commit.app_transactions = AppTransaction::positions(
            &self.topic,
            advances.iter().map(|advance| (advance.partition, Some(advance.from), advance.to)),
        );
        self.worker.block_on(self.writer.commit(&commit))?;
        if self.sweep_after_commit {
            self.last_sweep = None;
        }
        Ok(())
    }

    fn upkeep(&mut self) -> Result<(), Failure> {
        let is_due = self.last_sweep.is_none_or(|last_sweep| last_sweep.elapsed() >= SWEEP_EVERY);
        if self.writer.log_mut().take_outside_removals() || is_due {
            self.sweep_after_commit = self.worker.block_on(self.writer.sweep())?;
            self.last_sweep = Some(Instant::now());
        }
        Ok(())
    }
}
