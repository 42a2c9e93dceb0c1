use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::max;
use arrow::datatypes::Int64Type;
use tidemark_plan::Window;
use tidemark_schema::{Position, Table, Topic, columns};
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::inputs::Inputs;
use crate::merge::Merge;
use crate::partial_aggregator::PartialAggregator;
use crate::replay::integers;
use crate::round::Round;
use crate::shuffle_message::{Mark, ShuffleMessage};
use crate::state::Progress;
use crate::watermark::Watermark;
use crate::{Budget, Output, Tally, WindowError};

/// Which of a window's two topics an operator reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Stream,
    /// Only a window that regroups has this one.
    Regrouped,
}

/// One window over one partition.
///
/// It gathers rows into partial results, and merges those into groups at each flush. Where the window regroups, the two
/// halves are different operators, with a topic between them.
///
/// The operator never writes the [`Store`]: its owner commits each [`Changes`], and then applies `state` to the store
/// before the next flush. After an error, [`restore`](Self::restore) a new operator.
pub struct Operator {
    window: Arc<Window>,
    partition: u16,
    budget: Budget,
    progress: Progress,
    gather: Option<PartialAggregator>,
    merge: Option<Merge>,
    /// Windows that end by this time close at the next flush, wherever the watermark is.
    closing: Watermark,
    /// Roughly how many results the parcels since the last flush change.
    received: usize,
    has_replaced: bool,
    is_idle: bool,
    /// What the partitions that it sends to were last told.
    reported: Option<Mark>,
}

/// Everything since the last flush. It must be committed as one.
pub struct Changes {
    /// For the window's own table, its late rows and its alerts.
    pub outputs: Vec<Output>,
    /// Messages for the topic that regroups, each with its partition.
    pub parcels: Vec<(i32, Vec<u8>)>,
    pub state: Vec<Entry>,
    pub tally: Tally,
}

impl Stage {
    /// Each that a window has: what it reads, and how many partitions of that it uses.
    pub fn all(window: &Window) -> impl Iterator<Item = (Self, &Arc<Table>, i32)> {
        let regrouped = window.shuffle.as_ref().map(|shuffle| (Self::Regrouped, &shuffle.table, shuffle.targets));
        [(Self::Stream, &window.stream.table, window.stream.table.topic.partitions)].into_iter().chain(regrouped)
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
        let (snapshot, partition) = (store.snapshot()?, partition as u16);
        let mut progress = Progress::load(window, &snapshot)?;
        if stage == Stage::Regrouped {
            progress.inputs.resize(window.stream.table.topic.partitions as usize, Mark::default());
        }
        let merges = stage == Stage::Regrouped || window.shuffle.is_none();
        Ok(Self {
            window: Arc::clone(window),
            partition,
            budget,
            gather: (stage == Stage::Stream).then(|| PartialAggregator::new(window, partition)),
            merge: merges.then(|| Merge::restore(window, &snapshot)).transpose()?,
            progress,
            closing: Watermark::default(),
            received: 0,
            has_replaced: false,
            is_idle: false,
            reported: None,
        })
    }

    /// Has everything that is new from now on start above `revision`.
    pub fn count_revisions_from(&mut self, revision: i64) {
        (self.progress.revision_floor, self.progress.highest_revision) = (revision, revision);
    }

    /// Where to go on reading after the last flush.
    pub fn position(&self) -> Position {
        self.progress.position
    }

    /// `None` until the first row.
    pub fn watermark(&self) -> Option<Timestamp> {
        Some(self.progress.watermark).filter(|it| *it != Watermark::default()).map(Watermark::time)
    }

    /// How many results are not final.
    pub fn open_groups(&self) -> u64 {
        self.merge.as_ref().map_or(0, |merge| merge.open_groups(&self.progress))
    }

    /// After a flush or a restart: whether there are more groups to close than the budget has allowed, so that
    /// another flush is due.
    pub fn is_behind(&self) -> bool {
        self.merge.as_ref().is_some_and(|merge| merge.has_work_by(self.closing.max(self.progress.watermark).time()))
    }

    /// Roughly how many results the next flush will change. Under `hop`, that can be many for each row.
    pub fn work(&self) -> usize {
        self.gather.as_ref().map_or(self.received, PartialAggregator::work)
    }

    /// Takes rows of what its stage reads, until its [work](Self::work) reaches `most`. Returns how many it took. The
    /// rows of one message stay together, since no position lies between them.
    pub fn apply(&mut self, rows: &RecordBatch, most: usize) -> Result<usize, WindowError> {
        self.is_idle &= rows.num_rows() == 0;
        if let Some(gather) = &mut self.gather {
            let (inputs, offsets) = (Inputs::evaluate(&self.window, rows)?, integers(rows, columns::OFFSET)?);
            let begins_message = |row: usize| row == 0 || offsets[row] != offsets[row - 1];
            let stopped_at = gather.apply(&inputs, 0..rows.num_rows(), &mut self.progress, (most, begins_message))?;
            return Ok(stopped_at.unwrap_or(rows.num_rows()));
        }
        for (taken, message) in rows.column(0).as_binary::<i32>().iter().enumerate() {
            if self.received >= most {
                return Ok(taken);
            }
            self.receive(message.unwrap_or_default())?;
        }
        Ok(rows.num_rows())
    }

    /// For a batch that several operators share.
    pub(crate) fn gather(&mut self, inputs: &Inputs<'_>, rows: &[usize]) -> Result<(), WindowError> {
        self.is_idle &= rows.is_empty();
        let Some(gather) = &mut self.gather else { return Ok(()) };
        gather.apply(inputs, rows.iter().copied(), &mut self.progress, (usize::MAX, |_| false)).map(drop)
    }

    pub(crate) fn receive(&mut self, message: &[u8]) -> Result<(), WindowError> {
        let ShuffleMessage { from, replaces, partials, work, mark } = ShuffleMessage::open(message)?;
        let input = self.progress.inputs.get_mut(usize::from(from));
        let (input, merge) = input.zip(self.merge.as_mut()).ok_or(postcard::Error::DeserializeBadEncoding)?;
        *input = mark.unwrap_or(Mark { is_idle: false, ..*input });
        if replaces {
            merge.replace(from);
        }
        merge.add(partials);
        self.received += work;
        Ok(())
    }

    /// Takes the replaceable rows that its partition of the stream has had so far out of every result.
    pub fn replace(&mut self) {
        self.gather.iter_mut().for_each(PartialAggregator::replace);
        self.has_replaced = true;
    }

    /// For a quiet partition: has the next flush close the windows that the clock, less the delay, has passed. Returns
    /// whether that flush has anything to do. The watermark stays where it is, so this makes no row late.
    ///
    /// Before regrouping, this only tells the next stage, which goes by the clock once all its inputs are idle.
    pub fn close_idle(&mut self, now: Timestamp) -> bool {
        let until = now - self.window.delay;
        let Some(merge) = &self.merge else {
            self.is_idle = true;
            return self.mark().is_some();
        };
        let has_rows = self.gather.as_ref().is_some_and(|gather| gather.work() > 0);
        let is_due = self.progress.inputs.iter().all(|input| input.is_idle) && (has_rows || merge.has_work_by(until));
        if is_due {
            self.closing.advance(until);
        }
        is_due
    }

    /// Closes what is due and hands over all that changed. `position` follows the last row applied.
    pub fn flush(&mut self, position: Position, store: &Store) -> Result<Changes, WindowError> {
        let (window, work, replaces) = (Arc::clone(&self.window), self.work(), std::mem::take(&mut self.has_replaced));
        let mut changes =
            Changes { outputs: Vec::new(), parcels: Vec::new(), state: Vec::new(), tally: Tally::default() };
        let mut partials = Vec::new();
        if let Some(gather) = &mut self.gather {
            (partials, changes.tally) = (gather.take(), std::mem::take(&mut gather.tally));
            for late in gather.late.drain(..) {
                changes.outputs.push(Output::new(&window.late, Vec::new(), late)?);
            }
        }
        match (&mut self.merge, &window.shuffle) {
            (None, Some(shuffle)) => {
                // Whatever is sent makes the receiver take us for active, unless it is told otherwise.
                self.reported.take_if(|_| replaces || !partials.is_empty());
                let mark = self.mark();
                changes.parcels =
                    ShuffleMessage { from: self.partition, replaces, partials, work, mark }.address(shuffle.targets)?;
                self.reported = mark.or(self.reported);
            }
            (None, None) => {}
            (Some(merge), _) => {
                if replaces {
                    merge.replace(self.partition);
                }
                merge.add(partials);
                let least_watermark = self.progress.follow_inputs();
                let mut closing = std::mem::take(&mut self.closing);
                closing.advance(self.progress.watermark.time());
                let (budget, stored, progress) = (self.budget, &store.snapshot()?, &mut self.progress);
                let mut round =
                    Round { window: &window, budget, stored, progress, closing, least_watermark, state: Vec::new() };
                changes.outputs.extend(merge.flush(&mut round)?);
                changes.state = round.state;
                if merge.has_work_by(closing.time()) {
                    self.closing = closing;
                }
            }
        }
        self.note_revisions(&changes.outputs);
        (self.progress.position, self.received) = (position, 0);
        changes.state.push(self.progress.entry()?);
        Ok(changes)
    }

    /// What the next stage has to be told, if anything. Running totals never close, and do not care.
    fn mark(&self) -> Option<Mark> {
        let mark = Mark { watermark: self.progress.watermark, is_idle: self.is_idle };
        Some(mark).filter(|mark| Some(*mark) != self.reported && !self.window.shape.is_running())
    }

    fn note_revisions(&mut self, outputs: &[Output]) {
        let revised = || outputs.iter().filter(|output| output.table.has_revisions());
        let revisions = revised()
            .filter_map(|output| max(output.rows.column_by_name(columns::REVISION)?.as_primitive::<Int64Type>()));
        self.progress.highest_revision = revisions.fold(self.progress.highest_revision, i64::max);
        if revised().any(|output| output.deleted.num_rows() > 0) {
            self.progress.revision_floor = self.progress.highest_revision;
        }
    }
}
