//! The consumer loop's handler for one stage of one window. It runs a task for each partition that this replica owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_connector::{Advance, Rejecter, Rows};
use tidemark_kafka::{Changelog, ChangelogWatch, Cluster, Handler, KafkaError};
use tidemark_operators::{Operator, REBUILDING, Stage, WindowError};
use tidemark_plan::Window;
use tidemark_schema::Position;
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};

use crate::Processor;
use crate::metrics::TaskMetrics;
use crate::task::{MAX_WORK, Task, TaskContext};

const OBSERVE_EVERY: Duration = Duration::from_secs(1);
/// How often to check whether a rebuild has paused the window. Without new rows, no commit would find that out.
const CHECK_PAUSE_EVERY: Duration = Duration::from_secs(3);
const COMMIT_EVERY: Duration = Duration::from_millis(100);

pub struct WindowHandler<'a> {
    processor: &'a Processor,
    window: &'a Arc<Window>,
    stage: Stage,
    /// How many partitions are in use. Any beyond them get no messages, and need no task.
    partitions: i32,
    worker: &'a Worker,
    /// Set on finding a rebuild under way, and kept when the worker starts over.
    rebuild_watch: &'a mut Option<ChangelogWatch>,
    context: TaskContext<'a>,
    tasks: BTreeMap<i32, Task<'a>>,
    last_observed: Instant,
    last_pause_check: Instant,
}

impl<'a> WindowHandler<'a> {
    pub fn new(
        processor: &'a Processor,
        window: &'a Arc<Window>,
        stage: Stage,
        rebuild_watch: &'a mut Option<ChangelogWatch>,
        worker: &'a Worker,
    ) -> Result<Self, Failure> {
        let cluster = &processor.cluster;
        if is_paused(cluster, window)? {
            return Err(WindowError::Rebuilding.into());
        }
        // Taking the changelog to see whether the rebuild has ended would fence the rebuild.
        if let Some(watch) = rebuild_watch
            && !watch.saw_removal(cluster, REBUILDING)?
        {
            return Err(WindowError::Rebuilding.into());
        }
        *rebuild_watch = None;
        cluster.check_pinned(&stage.state_topic(window))?;
        let (_, input, partitions) =
            Stage::all(window).find(|(candidate, ..)| *candidate == stage).ok_or("there is no such stage")?;
        let encoders = window.tables().map(|table| cluster.encoder(table)).collect::<Result<_, _>>()?;
        let max_work = processor.budget.shared_by(Stage::all(window).count()).results;
        let context = TaskContext { window, topic: cluster.identify(&input.topic)?, encoders, max_work };
        let (tasks, last_observed) = (BTreeMap::new(), Instant::now());
        Ok(Self {
            processor,
            window,
            stage,
            partitions,
            worker,
            rebuild_watch,
            context,
            tasks,
            last_observed,
            last_pause_check: last_observed,
        })
    }

    fn restore(&mut self, partition: i32, changelog: Changelog) -> Result<Task<'a>, Failure> {
        let mut budget = self.processor.budget.shared_by(Stage::all(self.window).count() * self.partitions as usize);
        budget.results = budget.results.min(MAX_WORK);
        match Operator::restore(self.window, (self.stage, partition), changelog.store(), budget) {
            Ok(operator) => {
                let metrics = TaskMetrics::new(self.window, self.stage, partition);
                Ok(Task {
                    changelog,
                    is_closing: operator.is_behind(),
                    operator,
                    uncommitted_rows: 0,
                    arrived: None,
                    metrics,
                })
            }
            Err(error) => {
                *self.rebuild_watch = matches!(error, WindowError::Rebuilding).then(|| changelog.into_watch());
                Err(error.into())
            }
        }
    }
}

impl Handler for WindowHandler<'_> {
    fn claim(&mut self, partitions: &[i32]) -> Result<Vec<Position>, Failure> {
        let (mut claimed, used_count) = (BTreeMap::new(), self.partitions);
        let (Processor { cluster, member, .. }, topic) = (self.processor, self.stage.state_topic(self.window).name);
        let in_use = partitions.iter().copied().filter(|partition| *partition < used_count);
        let changelogs =
            in_parallel(in_use.clone(), |partition| Changelog::take(cluster, &topic, partition, Some(member)));
        for (partition, changelog) in in_use.zip(changelogs) {
            claimed.insert(partition, self.restore(partition, changelog?)?);
        }
        if self.stage == Stage::Stream && !claimed.is_empty() {
            self.processor.backfill(&mut claimed, &self.context, self.worker)?;
        }
        self.tasks.append(&mut claimed);
        // An earlier window of this name may have used more partitions.
        let is_any_unused = partitions.iter().any(|partition| *partition >= used_count);
        let shuffle = self.window.shuffle.as_ref().filter(|_| is_any_unused);
        let extents = shuffle.map(|shuffle| self.processor.cluster.extents(&shuffle.table.topic.name)).transpose()?;
        let position = |partition: &i32| match self.tasks.get(partition) {
            Some(task) => task.operator.position(),
            None => Position::new(
                extents.iter().flatten().nth(*partition as usize).map_or(0, |extent| extent.end),
                self.context.topic,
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
        task.apply(&rows.batch, &rows.offsets, &self.context)
    }

    fn tick(&mut self, quiet: &[(i32, Duration)]) -> Result<bool, Failure> {
        // After a shuffle, the upstream tasks themselves report when they have been idle for long enough.
        let idle = if self.stage == Stage::Stream { self.window.idle.duration() } else { Duration::ZERO };
        for (partition, _) in
            quiet.iter().filter(|(_, quiet_for)| *quiet_for >= idle && !self.window.shape.is_running())
        {
            if let Some(task) = self.tasks.get_mut(partition) {
                task.is_closing |= task.operator.close_idle(Timestamp::now());
            }
        }
        if self.last_observed.elapsed() >= OBSERVE_EVERY {
            for task in self.tasks.values_mut() {
                task.changelog.persist_if_due()?;
                task.metrics.observe(&task.operator, task.changelog.store().bytes());
            }
            self.last_observed = Instant::now();
        }
        let cluster = &self.processor.cluster;
        if self.last_pause_check.elapsed() >= CHECK_PAUSE_EVERY && cluster.outage().is_none() {
            if is_paused(cluster, self.window).unwrap_or(false) {
                return Err(WindowError::Rebuilding.into());
            }
            self.last_pause_check = Instant::now();
        }
        Ok(self.tasks.values().any(|task| task.is_closing))
    }

    fn commit_every(&self) -> Duration {
        COMMIT_EVERY
    }

    fn is_full(&self) -> bool {
        self.tasks.values().map(|task| task.operator.work()).sum::<usize>() >= self.context.max_work
    }

    fn watermark(&self, partition: i32) -> Option<Timestamp> {
        self.tasks.get(&partition)?.operator.watermark()
    }

    /// The partitions commit in parallel, so all of them together take as long as one transaction.
    fn commit(&mut self, advances: &[Advance], _: &dyn Rejecter) -> Result<(), Failure> {
        tidemark_failpoint::hit("windows.before-begin");
        let context = &self.context;
        let due = self.tasks.iter_mut().filter_map(|(partition, task)| {
            let advance = advances.iter().find(|advance| advance.partition == *partition)?;
            (advance.has_moved() || task.is_closing).then_some((task, advance.to))
        });
        in_parallel(due, |(task, position)| task.commit(position, context)).into_iter().collect()
    }
}

fn is_paused(cluster: &Cluster, window: &Window) -> Result<bool, KafkaError> {
    Ok(cluster.registration(&window.table)?.is_some_and(|registration| registration.is_paused))
}

/// Maps `work` over the items with a thread for each, since most of the time goes in waiting for Kafka.
fn in_parallel<T: Send, U: Send>(items: impl Iterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
