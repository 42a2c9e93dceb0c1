//! Computing one stage of one window over the partitions that this copy owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_connector::{Advance, Rejecter, Rows};
use tidemark_kafka::{Changelog, Cluster, Handler, KafkaError, Watch};
use tidemark_operators::{Operator, REBUILDING, Stage, WindowError};
use tidemark_plan::Window;
use tidemark_schema::Position;
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};

use crate::Processor;
use crate::meter::Meter;
use crate::task::{MAX_WORK, Task, Wiring};

const OBSERVE_EVERY: Duration = Duration::from_secs(1);
/// Without new rows there is no commit to find out that a rebuild has paused the window.
const VERIFY_EVERY: Duration = Duration::from_secs(3);
const COMMIT_EVERY: Duration = Duration::from_millis(100);

pub struct Windows<'a> {
    processor: &'a Processor,
    window: &'a Arc<Window>,
    stage: Stage,
    /// The partitions from this one on get no messages, and need no task.
    partitions: i32,
    worker: &'a Worker,
    /// Set on finding a rebuild under way, and kept when the worker starts over.
    rebuild: &'a mut Option<Watch>,
    wiring: Wiring<'a>,
    tasks: BTreeMap<i32, Task<'a>>,
    observed: Instant,
    verified: Instant,
}

impl<'a> Windows<'a> {
    pub fn new(
        processor: &'a Processor,
        window: &'a Arc<Window>,
        stage: Stage,
        rebuild: &'a mut Option<Watch>,
        worker: &'a Worker,
    ) -> Result<Self, Failure> {
        let cluster = &processor.cluster;
        if is_paused(cluster, window)? {
            return Err(WindowError::Rebuilding.into());
        }
        // Taking the journal to see whether the rebuild has ended would fence it.
        if let Some(watch) = rebuild
            && !watch.saw_removal(cluster, REBUILDING)?
        {
            return Err(WindowError::Rebuilding.into());
        }
        *rebuild = None;
        cluster.check_pinned(&stage.state_topic(window))?;
        let (_, input, partitions) =
            Stage::all(window).find(|(own, ..)| *own == stage).ok_or("there is no such stage")?;
        let encoders = window.tables().map(|table| cluster.encoder(table)).collect::<Result<_, _>>()?;
        let most_work = processor.budget.shared_by(Stage::all(window).count()).results;
        let wiring = Wiring { window, topic: cluster.identify(&input.topic)?, encoders, most_work };
        let (tasks, observed) = (BTreeMap::new(), Instant::now());
        Ok(Self { processor, window, stage, partitions, worker, rebuild, wiring, tasks, observed, verified: observed })
    }

    fn restore(&mut self, partition: i32, changelog: Changelog) -> Result<Task<'a>, Failure> {
        let mut budget = self.processor.budget.shared_by(Stage::all(self.window).count() * self.partitions as usize);
        budget.results = budget.results.min(MAX_WORK);
        match Operator::restore(self.window, (self.stage, partition), changelog.store(), budget) {
            Ok(operator) => {
                let meter = Meter::new(self.window, self.stage, partition);
                Ok(Task { changelog, is_closing: operator.is_behind(), operator, uncommitted: 0, arrived: None, meter })
            }
            Err(error) => {
                *self.rebuild = matches!(error, WindowError::Rebuilding).then(|| changelog.into_watch());
                Err(error.into())
            }
        }
    }
}

impl Handler for Windows<'_> {
    fn claim(&mut self, partitions: &[i32]) -> Result<Vec<Position>, Failure> {
        let (mut claimed, used) = (BTreeMap::new(), self.partitions);
        let (Processor { cluster, member, .. }, topic) = (self.processor, self.stage.state_topic(self.window).name);
        let own = partitions.iter().copied().filter(|partition| *partition < used);
        let changelogs =
            side_by_side(own.clone(), |partition| Changelog::take(cluster, &topic, partition, Some(member)));
        for (partition, changelog) in own.zip(changelogs) {
            claimed.insert(partition, self.restore(partition, changelog?)?);
        }
        if self.stage == Stage::Stream && !claimed.is_empty() {
            self.processor.backfill(&mut claimed, &self.wiring, self.worker)?;
        }
        self.tasks.append(&mut claimed);
        // An earlier window of this name may have used more partitions.
        let is_any_unused = partitions.iter().any(|partition| *partition >= used);
        let shuffle = self.window.shuffle.as_ref().filter(|_| is_any_unused);
        let extents = shuffle.map(|shuffle| self.processor.cluster.extents(&shuffle.table.topic.name)).transpose()?;
        let position = |partition: &i32| match self.tasks.get(partition) {
            Some(task) => task.operator.position(),
            None => Position::new(
                extents.iter().flatten().nth(*partition as usize).map_or(0, |it| it.end),
                self.wiring.topic,
            ),
        };
        Ok(partitions.iter().map(position).collect())
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        self.tasks.remove(&partition);
        Ok(())
    }

    fn replace(&mut self, partition: i32) -> Result<(), Failure> {
        self.tasks
            .get_mut(&partition)
            .ok_or("a replacement came for a partition that is not claimed")?
            .operator
            .replace();
        Ok(())
    }

    fn apply(&mut self, rows: Rows, _: Rows) -> Result<(), Failure> {
        let task = self.tasks.get_mut(&rows.partition).ok_or("rows came for a partition that is not claimed")?;
        task.arrived = task.arrived.or_else(|| rows.first_arrival());
        task.apply(&rows.batch, &rows.offsets, &self.wiring)
    }

    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure> {
        // After regrouping, the inputs say themselves when they have been quiet for long enough.
        let idle = if self.stage == Stage::Stream { self.window.idle.duration() } else { Duration::ZERO };
        for (partition, _) in
            quiet.iter().filter(|(_, quiet_for)| *quiet_for >= idle && !self.window.shape.is_running())
        {
            if let Some(task) = self.tasks.get_mut(partition) {
                task.is_closing |= task.operator.close_idle(Timestamp::now());
            }
        }
        if self.observed.elapsed() >= OBSERVE_EVERY {
            self.tasks.values().for_each(|task| task.meter.observe(&task.operator, task.changelog.store().bytes()));
            self.observed = Instant::now();
        }
        let cluster = &self.processor.cluster;
        if self.verified.elapsed() >= VERIFY_EVERY && cluster.outage().is_none() {
            if is_paused(cluster, self.window).unwrap_or(false) {
                return Err(WindowError::Rebuilding.into());
            }
            self.verified = Instant::now();
        }
        Ok(self.tasks.values().any(|task| task.is_closing))
    }

    fn commit_every(&self) -> Duration {
        COMMIT_EVERY
    }

    fn is_full(&self) -> bool {
        self.tasks.values().map(|task| task.operator.work()).sum::<usize>() >= self.wiring.most_work
    }

    fn watermark(&self, partition: i32) -> Option<Timestamp> {
        self.tasks.get(&partition)?.operator.watermark()
    }

    /// The partitions commit side by side, so the round takes as long as one transaction.
    fn commit(&mut self, advances: &[Advance], _: &dyn Rejecter) -> Result<(), Failure> {
        tidemark_failpoint::hit("windows.before-begin");
        let wiring = &self.wiring;
        let due = self.tasks.iter_mut().filter_map(|(partition, task)| {
            let advance = advances.iter().find(|advance| advance.partition == *partition)?;
            (advance.has_moved() || task.is_closing).then_some((task, advance.to))
        });
        side_by_side(due, |(task, position)| task.commit(position, wiring)).into_iter().collect()
    }
}

fn is_paused(cluster: &Cluster, window: &Window) -> Result<bool, KafkaError> {
    Ok(cluster.registration(&window.table)?.is_some_and(|registration| registration.is_paused))
}

/// With a thread for each item, since most of the time goes in waiting for Kafka.
fn side_by_side<T: Send, U: Send>(items: impl Iterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
