//! Computing one window over the partitions that this copy owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_codec::{Encoder, Rows};
use tidemark_kafka::{Advance, Cluster, Handler, Journal, Member, Outgoing, Rejecter, Watch};
use tidemark_pipeline::{Position, Window};
use tidemark_values::Timestamp;
use tidemark_windows::{Changes, Operator, REBUILDING, WindowError};
use tidemark_workers::Failure;

use crate::meter::Meter;

const OBSERVE_EVERY: Duration = Duration::from_secs(1);
const COMMIT_EVERY: Duration = Duration::from_millis(100);
/// Bounds on what one round of transactions carries.
const MAX_ROWS: usize = 200_000;
const MAX_BYTES: usize = 64 << 20;

/// **Why nothing is lost or doubled.** Each input partition has a [`Journal`]. One transaction carries the output
/// rows, the late rows, the changed state and, as part of that state, the input offset. So whoever takes the journal
/// next goes on from exactly the rows that the committed output reflects.
pub struct Windows<'a> {
    window: &'a Arc<Window>,
    cluster: &'a Cluster,
    member: &'a Member,
    /// Set on finding a rebuild under way, and kept when the worker starts over.
    rebuild: &'a mut Option<Watch>,
    output: Output,
    tasks: BTreeMap<i32, Task<'a>>,
    observed: Instant,
    rows: usize,
    bytes: usize,
}

struct Output {
    results: Encoder,
    late: Encoder,
}

/// The work on one partition.
struct Task<'a> {
    journal: Journal,
    operator: Operator,
    is_closing: bool,
    /// When the oldest uncommitted row reached ingest.
    arrived: Option<Timestamp>,
    meter: Meter<'a>,
}

impl<'a> Windows<'a> {
    pub fn new(
        window: &'a Arc<Window>,
        cluster: &'a Cluster,
        member: &'a Member,
        rebuild: &'a mut Option<Watch>,
    ) -> Result<Self, Failure> {
        // Taking the journal to see whether the rebuild has ended would fence it.
        if let Some(watch) = rebuild
            && !watch.saw_removal(cluster, REBUILDING)?
        {
            return Err(WindowError::Rebuilding.into());
        }
        *rebuild = None;
        cluster.check_pinned(&window.state_topic())?;
        let output = Output { results: Encoder::new(&window.table)?, late: Encoder::new(&window.late)? };
        Ok(Self {
            window,
            cluster,
            member,
            rebuild,
            output,
            tasks: BTreeMap::new(),
            observed: Instant::now(),
            rows: 0,
            bytes: 0,
        })
    }
}

impl Handler for Windows<'_> {
    fn claim(&mut self, partition: i32) -> Result<Position, Failure> {
        let journal = Journal::take(self.cluster, &self.window.state_topic().name, partition, Some(self.member))?;
        match Operator::restore(Arc::clone(self.window), journal.store()) {
            Ok(operator) => {
                let position = operator.position();
                let meter = Meter::new(self.window, partition);
                self.tasks.insert(partition, Task { journal, operator, is_closing: false, arrived: None, meter });
                Ok(position)
            }
            Err(error) => {
                *self.rebuild = matches!(error, WindowError::Rebuilding).then(|| journal.into_watch());
                Err(error.into())
            }
        }
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        self.tasks.remove(&partition);
        Ok(())
    }

    fn replace(&mut self, partition: i32) -> Result<(), Failure> {
        let task = self.tasks.get_mut(&partition).ok_or("a replacement came for a partition that is not claimed")?;
        Ok(task.operator.replace(task.journal.store())?)
    }

    fn apply(&mut self, rows: Rows, _: Rows) -> Result<(), Failure> {
        let task = self.tasks.get_mut(&rows.partition).ok_or("rows came for a partition that is not claimed")?;
        self.rows += rows.batch.num_rows();
        self.bytes += rows.batch.get_array_memory_size();
        task.arrived = task.arrived.or_else(|| rows.first_arrival());
        Ok(task.operator.apply(&rows.batch, task.journal.store())?)
    }

    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure> {
        for (partition, _) in quiet.iter().filter(|(_, quiet_for)| *quiet_for >= self.window.idle.duration()) {
            if let Some(task) = self.tasks.get_mut(partition) {
                task.is_closing |= task.operator.close_idle(Timestamp::now());
            }
        }
        if self.observed.elapsed() >= OBSERVE_EVERY {
            self.tasks.values().for_each(|task| task.meter.observe(&task.operator, task.journal.store().bytes()));
            self.observed = Instant::now();
        }
        Ok(self.tasks.values().any(|task| task.is_closing))
    }

    fn commit_every(&self) -> Duration {
        COMMIT_EVERY
    }

    fn is_full(&self) -> bool {
        self.rows >= MAX_ROWS || self.bytes >= MAX_BYTES
    }

    /// The partitions commit side by side, so the round takes as long as one transaction.
    fn commit(&mut self, advances: &[Advance], _: &Rejecter<'_>) -> Result<(), Failure> {
        (self.rows, self.bytes) = (0, 0);
        tidemark_failpoint::hit("windows.before-begin");
        let output = &self.output;
        std::thread::scope(|scope| {
            let due = self.tasks.iter_mut().filter_map(|(partition, task)| {
                let advance = advances.iter().find(|advance| advance.partition == *partition)?;
                (advance.has_moved() || task.is_closing).then(|| scope.spawn(|| task.commit(advance.to, output)))
            });
            let commits: Vec<_> = due.collect();
            commits
                .into_iter()
                .try_for_each(|commit| commit.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

impl Task<'_> {
    fn commit(&mut self, position: Position, output: &Output) -> Result<(), Failure> {
        self.is_closing = false;
        let Changes { rows, deleted, late, state, tally } = self.operator.flush(position, self.journal.store())?;
        let mut outgoing = vec![Outgoing { arrived: self.arrived.take(), ..Outgoing::encode(&output.results, &rows)? }];
        outgoing[0].messages.extend(output.results.tombstones(&deleted)?);
        for late in &late {
            outgoing.push(Outgoing::encode(&output.late, late)?);
        }
        self.journal.commit(&outgoing, &state)?;
        self.meter.committed(tally, &rows);
        Ok(())
    }
}
