//! The window operator: takes one partition's rows or shuffle messages, and gives the changes to commit.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::max;
use arrow::datatypes::Int64Type;
use tidemark_plan::Window;
use tidemark_schema::{Position, Table, Topic, columns};
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::final_aggregator::FinalAggregator;
use crate::flush_context::FlushContext;
use crate::inputs::Inputs;
use crate::partial_aggregator::PartialAggregator;
use crate::replay::int64_column;
use crate::shuffle_message::{InputStatus, ShuffleMessage};
use crate::state::Progress;
use crate::watermark::Watermark;
use crate::{Budget, Output, RowCounts, WindowError};

/// Which of a window's two topics an operator reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Stream,
    /// The shuffle topic. Only a window that shuffles has this stage.
    Shuffled,
}

/// One window over one partition.
///
/// Aggregation has two phases: rows are added to partial results, and each flush merges those into groups. If the
/// window shuffles, the two phases run in different operators, with a topic between them.
///
/// The operator never writes the [`Store`]: its owner commits each [`Changes`], and then applies `state` to the store
/// before the next flush. After an error, [`restore`](Self::restore) a new operator.
pub struct Operator {
    window: Arc<Window>,
    partition: u16,
    budget: Budget,
    progress: Progress,
    /// `None` in the stage that reads the shuffle topic.
    partial_aggregator: Option<PartialAggregator>,
    /// `None` in the stage that writes the shuffle topic.
    final_aggregator: Option<FinalAggregator>,
    /// Windows that end by this time close at the next flush, wherever the watermark is.
    closing: Watermark,
    /// Roughly how many results the shuffle messages received since the last flush change.
    received_work: usize,
    /// Whether [`replace`](Self::replace) was called since the last flush.
    has_replaced: bool,
    is_idle: bool,
    /// The status last sent to the partitions after the shuffle.
    reported: Option<InputStatus>,
}

/// Everything that has changed since the last flush. It must be committed atomically.
pub struct Changes {
    /// For the window's own table, its late rows and its alerts.
    pub outputs: Vec<Output>,
    /// Messages for the shuffle topic, each with its partition.
    pub shuffle_messages: Vec<(i32, Vec<u8>)>,
    pub state: Vec<Entry>,
    pub row_counts: RowCounts,
}

impl Stage {
    /// The stages of a window, each with the table that it reads and how many partitions of that table it uses.
    pub fn all(window: &Window) -> impl Iterator<Item = (Self, &Arc<Table>, i32)> {
        let stream = &window.stream.table;
        let shuffle = window.shuffle.as_ref();
        let after_shuffle = shuffle.map(|shuffle| (Self::Shuffled, &shuffle.table, shuffle.targets));
        [(Self::Stream, stream, stream.topic.partitions)].into_iter().chain(after_shuffle)
    }

    pub fn state_topic(self, window: &Window) -> Topic {
        if self == Self::Stream { window.state_topic() } else { window.shuffle_state_topic() }
    }
}

impl Operator {
    pub fn restore(
        window: &Arc<Window>,
        (stage, partition): (Stage, i32),
        store: &Store,
        budget: Budget,
    ) -> Result<Self, WindowError> {
        let partition = partition as u16;
        let mut progress = Progress::load(window, store)?;
        if stage == Stage::Shuffled {
            progress.inputs.resize(window.stream.table.topic.partitions as usize, InputStatus::default());
        }
        let partial_aggregator = (stage == Stage::Stream).then(|| PartialAggregator::new(window, partition));
        let is_last_stage = stage == Stage::Shuffled || window.shuffle.is_none();
        let final_aggregator = if is_last_stage { Some(FinalAggregator::restore(window, store)?) } else { None };
        Ok(Self {
            window: Arc::clone(window),
            partition,
            budget,
            partial_aggregator,
            final_aggregator,
            progress,
            closing: Watermark::default(),
            received_work: 0,
            has_replaced: false,
            is_idle: false,
            reported: None,
        })
    }

    /// Makes the revisions of everything new start above `revision`.
    pub fn count_revisions_from(&mut self, revision: i64) {
        self.progress.revision_floor = revision;
        self.progress.highest_revision = revision;
    }

    /// The position from which to resume reading after the last flush.
    pub fn position(&self) -> Position {
        self.progress.position
    }

    /// `None` until the first row.
    pub fn watermark(&self) -> Option<Timestamp> {
        let watermark = self.progress.watermark;
        (watermark != Watermark::default()).then_some(watermark.time())
    }

    /// How many results are not final.
    pub fn open_groups(&self) -> u64 {
        let aggregator = self.final_aggregator.as_ref();
        aggregator.map_or(0, |aggregator| aggregator.open_groups(&self.progress))
    }

    /// After a flush or a restart: whether there are more groups to close than the budget has allowed, so that
    /// another flush is due.
    pub fn is_behind(&self) -> bool {
        let until = self.closing.max(self.progress.watermark).time();
        self.final_aggregator.as_ref().is_some_and(|aggregator| aggregator.has_work_by(until))
    }

    /// Roughly how many results the next flush will change. Under `hop`, that can be many for each row.
    pub fn work(&self) -> usize {
        self.partial_aggregator.as_ref().map_or(self.received_work, PartialAggregator::work)
    }

    /// Takes rows of the stage's topic until the [work](Self::work) reaches `max_work`. Returns how many rows it took.
    /// The rows of one message stay together, since no position lies between them.
    pub fn apply(&mut self, rows: &RecordBatch, max_work: usize) -> Result<usize, WindowError> {
        self.is_idle &= rows.num_rows() == 0;
        if let Some(aggregator) = &mut self.partial_aggregator {
            let inputs = Inputs::evaluate(&self.window, rows)?;
            let offsets = int64_column(rows, columns::OFFSET)?;
            let begins_message = |row: usize| row == 0 || offsets[row] != offsets[row - 1];
            let stopped_at =
                aggregator.apply(&inputs, 0..rows.num_rows(), &mut self.progress, max_work, begins_message)?;
            return Ok(stopped_at.unwrap_or(rows.num_rows()));
        }
        for (taken, message) in rows.column(0).as_binary::<i32>().iter().enumerate() {
            if self.received_work >= max_work {
                return Ok(taken);
            }
            self.receive(message.unwrap_or_default())?;
        }
        Ok(rows.num_rows())
    }

    /// Takes the given rows of a batch that several operators share.
    pub(crate) fn apply_rows(&mut self, inputs: &Inputs<'_>, rows: &[usize]) -> Result<(), WindowError> {
        self.is_idle &= rows.is_empty();
        if let Some(aggregator) = &mut self.partial_aggregator {
            aggregator.apply(inputs, rows.iter().copied(), &mut self.progress, usize::MAX, |_| false)?;
        }
        Ok(())
    }

    /// Takes one message of the shuffle topic.
    pub(crate) fn receive(&mut self, message: &[u8]) -> Result<(), WindowError> {
        let ShuffleMessage { from, replaces, partials, work, mark: status } = ShuffleMessage::decode(message)?;
        let input = self.progress.inputs.get_mut(usize::from(from));
        let (Some(input), Some(aggregator)) = (input, self.final_aggregator.as_mut()) else {
            return Err(postcard::Error::DeserializeBadEncoding.into());
        };
        *input = status.unwrap_or(InputStatus { is_idle: false, ..*input });
        if replaces {
            aggregator.replace(from);
        }
        aggregator.add(partials);
        self.received_work += work;
        Ok(())
    }

    /// Under `load: replace`, a new file voids the earlier loads. This takes their rows in this partition out of every
    /// result.
    pub fn replace(&mut self) {
        if let Some(aggregator) = &mut self.partial_aggregator {
            aggregator.replace();
        }
        self.has_replaced = true;
    }

    /// For an idle partition: makes the next flush close the windows that the clock, less the delay, has passed.
    /// Returns whether that flush has anything to do. The watermark stays where it is, so this makes no row late.
    ///
    /// Before the shuffle, this only tells the next stage, which goes by the clock once all its inputs are idle.
    pub fn close_idle(&mut self, now: Timestamp) -> bool {
        let until = now - self.window.delay;
        let Some(aggregator) = &self.final_aggregator else {
            self.is_idle = true;
            return self.unreported_status().is_some();
        };
        let has_rows = self.partial_aggregator.as_ref().is_some_and(|partial| partial.work() > 0);
        let all_inputs_idle = self.progress.inputs.iter().all(|input| input.is_idle);
        let is_due = all_inputs_idle && (has_rows || aggregator.has_work_by(until));
        if is_due {
            self.closing.advance(until);
        }
        is_due
    }

    /// Closes the windows that are due and returns all that has changed. `position` follows the last row applied.
    pub fn flush(&mut self, position: Position, store: &Store) -> Result<Changes, WindowError> {
        let window = Arc::clone(&self.window);
        let work = self.work();
        let replaces = std::mem::take(&mut self.has_replaced);
        let mut changes = Changes {
            outputs: Vec::new(),
            shuffle_messages: Vec::new(),
            state: Vec::new(),
            row_counts: RowCounts::default(),
        };
        let mut partials = Vec::new();
        if let Some(aggregator) = &mut self.partial_aggregator {
            partials = aggregator.take();
            changes.row_counts = std::mem::take(&mut aggregator.row_counts);
            for late in aggregator.late.drain(..) {
                changes.outputs.push(Output::new(&window.late, Vec::new(), late)?);
            }
        }
        match (&mut self.final_aggregator, &window.shuffle) {
            (None, Some(shuffle)) => {
                // Any message makes the receiver count this partition as active, unless its status says otherwise.
                if replaces || !partials.is_empty() {
                    self.reported = None;
                }
                let status = self.unreported_status();
                let message = ShuffleMessage { from: self.partition, replaces, partials, work, mark: status };
                changes.shuffle_messages = message.encode_by_partition(shuffle.targets)?;
                self.reported = status.or(self.reported);
            }
            (None, None) => {}
            (Some(aggregator), _) => {
                if replaces {
                    aggregator.replace(self.partition);
                }
                aggregator.add(partials);
                let least_watermark = self.progress.advance_watermark();
                let mut closing = std::mem::take(&mut self.closing);
                closing.advance(self.progress.watermark.time());
                let mut context = FlushContext {
                    window: &window,
                    budget: self.budget,
                    stored: store,
                    progress: &mut self.progress,
                    closing,
                    least_watermark,
                    state: Vec::new(),
                };
                changes.outputs.extend(aggregator.flush(&mut context)?);
                changes.state = context.state;
                if aggregator.has_work_by(closing.time()) {
                    self.closing = closing;
                }
            }
        }
        self.record_revisions(&changes.outputs);
        self.progress.position = position;
        self.received_work = 0;
        changes.state.push(self.progress.entry()?);
        Ok(changes)
    }

    /// The status to send to the next stage, if it has changed. Running totals never close, so they need none.
    fn unreported_status(&self) -> Option<InputStatus> {
        let status = InputStatus { watermark: self.progress.watermark, is_idle: self.is_idle };
        let is_needed = Some(status) != self.reported && !self.window.shape.is_running();
        is_needed.then_some(status)
    }

    /// Keeps the highest revision sent. A revision is a result's version, and the sinks keep the highest of each key, so
    /// a group that comes back after a deletion must start above it.
    fn record_revisions(&mut self, outputs: &[Output]) {
        let mut has_deletion = false;
        for output in outputs.iter().filter(|output| output.table.has_revisions()) {
            if let Some(revisions) = output.rows.column_by_name(columns::REVISION)
                && let Some(highest) = max(revisions.as_primitive::<Int64Type>())
            {
                self.progress.highest_revision = self.progress.highest_revision.max(highest);
            }
            has_deletion |= output.deleted.num_rows() > 0;
        }
        if has_deletion {
            self.progress.revision_floor = self.progress.highest_revision;
        }
    }
}
