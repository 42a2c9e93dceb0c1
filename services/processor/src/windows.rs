//! Computing one window over the partitions that this copy owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use tidemark_codec::{Encoder, Rows};
use tidemark_kafka::{Advance, Cluster, Handler, Journal, Member, Outgoing, Rejecter};
use tidemark_pipeline::{Topic, Window, columns};
use tidemark_telemetry::metrics;
use tidemark_values::Timestamp;
use tidemark_windows::{Changes, Operator};
use tidemark_workers::Failure;

/// Bounds on what one round of transactions carries.
const MAX_ROWS: usize = 200_000;
const MAX_BYTES: usize = 64 << 20;

pub fn state_topic(window: &Window) -> Topic {
    Journal::topic(format!("{}._state", window.table), window.stream.table.topic.partitions)
}

/// **Why nothing is lost or doubled.** Each input partition has a [`Journal`]. One transaction carries the output
/// rows, the late rows, the changed state and, as part of that state, the input offset. So whoever takes the journal
/// next goes on from exactly the rows that the committed output reflects.
pub struct Windows<'a> {
    window: &'a Arc<Window>,
    cluster: &'a Cluster,
    member: &'a Member,
    output: Output,
    tasks: BTreeMap<i32, Task>,
    rows: usize,
    bytes: usize,
}

struct Output {
    results: Encoder,
    late: Encoder,
}

/// The work on one partition.
struct Task {
    journal: Journal,
    operator: Operator,
    is_closing: bool,
}

impl<'a> Windows<'a> {
    pub fn new(window: &'a Arc<Window>, cluster: &'a Cluster, member: &'a Member) -> Result<Self, Failure> {
        let output = Output { results: Encoder::new(&window.table)?, late: Encoder::new(&window.late)? };
        Ok(Self { window, cluster, member, output, tasks: BTreeMap::new(), rows: 0, bytes: 0 })
    }
}

impl Handler for Windows<'_> {
    fn claim(&mut self, partition: i32) -> Result<i64, Failure> {
        let journal = Journal::take(self.cluster, &state_topic(self.window).name, partition, Some(self.member))?;
        let operator = Operator::restore(Arc::clone(self.window), journal.store())?;
        let next_offset = operator.next_offset();
        self.tasks.insert(partition, Task { journal, operator, is_closing: false });
        Ok(next_offset)
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        self.tasks.remove(&partition);
        Ok(())
    }

    fn apply(&mut self, rows: Rows) -> Result<(), Failure> {
        let task = self.tasks.get_mut(&rows.partition).ok_or("rows came for a partition that is not claimed")?;
        self.rows += rows.batch.num_rows();
        self.bytes += rows.batch.get_array_memory_size();
        Ok(task.operator.apply(&rows.batch, task.journal.store())?)
    }

    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure> {
        for (partition, _) in quiet.iter().filter(|(_, quiet_for)| *quiet_for >= self.window.idle.duration()) {
            if let Some(task) = self.tasks.get_mut(partition) {
                task.is_closing |= task.operator.close_idle(Timestamp::now());
            }
        }
        Ok(self.tasks.values().any(|task| task.is_closing))
    }

    fn is_full(&self) -> bool {
        self.rows >= MAX_ROWS || self.bytes >= MAX_BYTES
    }

    /// The partitions commit side by side, so the round takes as long as one transaction.
    fn commit(&mut self, advances: &[Advance], _: &Rejecter<'_>) -> Result<(), Failure> {
        (self.rows, self.bytes) = (0, 0);
        let output = &self.output;
        std::thread::scope(|scope| {
            let due = self.tasks.iter_mut().filter_map(|(partition, task)| {
                let advance = advances.iter().find(|advance| advance.partition == *partition)?;
                (advance.to != advance.from || task.is_closing).then(|| scope.spawn(|| task.commit(advance.to, output)))
            });
            let commits: Vec<_> = due.collect();
            commits
                .into_iter()
                .try_for_each(|commit| commit.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

impl Task {
    fn commit(&mut self, next_offset: i64, output: &Output) -> Result<(), Failure> {
        self.is_closing = false;
        let Changes { rows, late, state } = self.operator.flush(next_offset, self.journal.store())?;
        let mut outgoing = vec![Outgoing::encode(&output.results, &rows)?];
        for late in &late {
            outgoing.push(Outgoing::encode(&output.late, late)?);
        }
        self.journal.commit(&outgoing, &state)?;

        let table = output.results.table();
        let overflowed = rows.column_by_name(columns::ERROR).map_or(0, |errors| errors.len() - errors.null_count());
        let late = late.iter().map(RecordBatch::num_rows).sum();
        for (outcome, count) in [("sent", rows.num_rows()), ("late", late), ("overflow", overflowed)] {
            metrics::WINDOW_ROWS
                .with_label_values(&[table.namespace.as_str(), &table.name, outcome])
                .inc_by(count as u64);
        }
        Ok(())
    }
}
