use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::RecordBatch;
use tidemark_pipeline::spec::Late;
use tidemark_pipeline::{Position, Window};
use tidemark_store::{Entry, Snapshot, Store};
use tidemark_values::{RowsBuilder, Timestamp, Value, View};

use crate::WindowError;
use crate::inputs::Inputs;
use crate::output::{late_rows, result_row};
use crate::pane::Pane;
use crate::state::{Group, Progress, decode_by, encode_by, group_key, split_group_key};
use crate::watermark::Watermark;

/// Expiry is spread over commits so that a leap of the watermark cannot make one of them huge.
const MAX_EXPIRED_PER_FLUSH: usize = 50_000;

/// One window over one partition of its stream.
///
/// Open windows are in memory. Closed ones are only in the [`Store`], and come back for a row that amends them. The
/// operator never writes the store: its owner commits each [`Changes`], and then applies `state` to the store before
/// calling anything else. After an error, [`restore`](Self::restore) a new operator.
pub struct Operator {
    window: Arc<Window>,
    progress: Progress,
    /// By window start.
    panes: BTreeMap<Timestamp, Pane>,
    /// Windows that end by this time close at the next flush, wherever the watermark is.
    closing: Watermark,
    late: Vec<RecordBatch>,
    tally: Tally,
}

/// What became of some rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub on_time: u64,
    /// Counted in a window that had closed.
    pub amended: u64,
    /// Sent to the late table.
    pub late: u64,
    pub filtered: u64,
}

/// Everything since the last flush. It must be committed as one.
pub struct Changes {
    /// New revisions, in the columns of the window's table.
    pub rows: RecordBatch,
    /// The keys of groups that have no rows left.
    pub deleted: RecordBatch,
    /// Rows that were not counted, in the columns of the late table.
    pub late: Vec<RecordBatch>,
    pub state: Vec<Entry>,
    pub tally: Tally,
}

impl Operator {
    pub fn restore(window: Arc<Window>, store: &Store) -> Result<Self, WindowError> {
        let snapshot = store.snapshot()?;
        let progress = Progress::load(&snapshot)?;
        let mut panes = BTreeMap::<_, Pane>::new();
        // Whatever the watermark has passed is final, so the closed history is never read here.
        snapshot.scan(&group_key(progress.watermark.time() - window.size, &[]), |key, value| {
            let Some((start, by)) = split_group_key(key) else { return Ok(ControlFlow::Break(())) };
            let group: Group = postcard::from_bytes(value)?;
            if !group.is_final {
                panes.entry(start).or_default().restore(by, group);
            }
            Ok::<_, WindowError>(ControlFlow::Continue(()))
        })?;
        Ok(Self { window, progress, panes, closing: Watermark::START, late: Vec::new(), tally: Tally::default() })
    }

    /// Has groups that are new from now on start above `revision`.
    pub fn count_revisions_from(&mut self, revision: i64) {
        self.progress.revision_floor = revision;
    }

    /// Where to go on reading after the last flush.
    pub fn position(&self) -> Position {
        self.progress.position
    }

    /// `None` until the first row.
    pub fn watermark(&self) -> Option<Timestamp> {
        Some(self.progress.watermark.time()).filter(|time| *time != Watermark::START.time())
    }

    /// How many results are in memory.
    pub fn open_groups(&self) -> usize {
        self.panes.values().map(Pane::len).sum()
    }

    /// Counts rows of the stream's table. The watermark moves row by row, so how they are batched changes nothing.
    pub fn apply(&mut self, rows: &RecordBatch, store: &Store) -> Result<(), WindowError> {
        let window = Arc::clone(&self.window);
        let snapshot = store.snapshot()?;
        let mut inputs = Inputs::evaluate(&window, rows)?;
        let mut failures = std::mem::take(&mut inputs.failures);
        let times = View::named(rows, &window.stream.time)?;
        let keys = window.by.iter().map(|column| View::named(rows, &column.name)).collect::<Result<Vec<_>, _>>()?;
        let arguments = inputs.arguments.iter().map(|values| View::new(values)).collect::<Result<Vec<_>, _>>()?;

        let stream = &window.stream.table;
        let replaceable = (!stream.replacing.is_empty()).then(|| stream.replaceable(rows)).transpose()?;

        let (mut by, mut diverted) = (Vec::new(), Vec::new());
        for row in 0..rows.num_rows() {
            let Some(time) = times.get(row).instant() else {
                diverted.push((row, "it has no event time".to_owned()));
                continue;
            };
            let start = time.floor(window.size);
            if let Some(reason) = failures.remove(&row) {
                diverted.push((row, reason));
            } else if inputs.is_selected(row) && !(start.is_storable() && (start + window.size).is_storable()) {
                diverted.push((row, "its window reaches outside the years 1 to 9999".to_owned()));
            } else if inputs.is_selected(row) && self.is_sealed(start) {
                diverted.push((row, format!("late: the watermark was already at {}", self.progress.watermark.time())));
            } else if inputs.is_selected(row) {
                by = encode_by(keys.iter().map(|key| key.get(row)), by)?;
                let is_lasting = replaceable.as_ref().is_some_and(|replaceable| !replaceable.value(row));
                self.group(start, &by, &snapshot)?.add(&window, is_lasting, |aggregate| arguments[aggregate].get(row));
            } else {
                self.tally.filtered += 1;
            }
            self.progress.watermark.advance(time - window.delay);
        }
        if !diverted.is_empty() {
            self.tally.late += diverted.len() as u64;
            self.late.push(late_rows(&window, rows, diverted)?);
        }
        Ok(())
    }

    /// Takes the stream's replaceable rows out of every result. All groups are in memory until the next flush.
    pub fn replace(&mut self, store: &Store) -> Result<(), WindowError> {
        store.snapshot()?.scan(&group_key(Timestamp::MIN, &[]), |key, value| {
            let Some((start, by)) = split_group_key(key) else { return Ok(ControlFlow::Break(())) };
            self.panes.entry(start).or_default().change(by, || Ok(postcard::from_bytes(value)?))?;
            Ok::<_, WindowError>(ControlFlow::Continue(()))
        })?;
        self.panes.values_mut().for_each(|pane| pane.change_all(|group| group.replace(&self.window)));
        Ok(())
    }

    /// For a quiet partition: has the next flush close the windows that the clock, less the delay, has passed.
    /// Returns whether there are any. The watermark stays where it is, so this makes no row late.
    pub fn close_idle(&mut self, now: Timestamp) -> bool {
        let until = now - self.window.delay;
        let any = self.panes.keys().next().is_some_and(|&start| start + self.window.size <= until);
        if any {
            self.closing.advance(until);
        }
        any
    }

    /// For the end of the input: has the next flush close every window.
    pub fn close_all(&mut self) {
        self.closing.advance(Timestamp::MAX);
    }

    /// Closes what is due and hands over all that changed. `position` follows the last row applied.
    pub fn flush(&mut self, position: Position, store: &Store) -> Result<Changes, WindowError> {
        let window = Arc::clone(&self.window);
        let mut closing = std::mem::replace(&mut self.closing, Watermark::START);
        closing.advance(self.progress.watermark.time());
        let mut rows = RowsBuilder::new(&window.table.columns);
        let mut deleted = RowsBuilder::new(&window.table.columns[..window.table.key.len()]);
        let mut state = self.expired(&store.snapshot()?)?;

        for (start, mut pane) in std::mem::take(&mut self.panes) {
            let (end, is_sealed) = (start + window.size, self.is_sealed(start));
            if closing.has_passed(end) {
                pane.close();
                self.progress.closed.advance(end);
            }
            pane.drain_changes(|by, group| {
                if group.is_vacant {
                    deleted.push(decode_by(by)?.into_iter().chain([Value::Timestamp(start)]))?;
                    self.progress.revision_floor = self.progress.revision_floor.max(group.revision);
                } else {
                    rows.push(result_row(&window, start, by, group)?)?;
                }
                let value = (!is_sealed && !group.is_vacant).then(|| postcard::to_stdvec(group)).transpose()?;
                state.push(Entry { key: group_key(start, by), value });
                Ok(())
            })?;
            if !closing.has_passed(end) {
                self.panes.insert(start, pane);
            }
        }
        self.progress.position = position;
        state.push(self.progress.entry()?);
        let (late, tally) = (std::mem::take(&mut self.late), std::mem::take(&mut self.tally));
        Ok(Changes { rows: rows.finish()?, deleted: deleted.finish()?, late, state, tally })
    }

    /// Whether the window from `start` takes no more rows. Once true it stays true, so its state can go.
    fn is_sealed(&self, start: Timestamp) -> bool {
        let (end, watermark) = (start + self.window.size, self.progress.watermark);
        match self.window.on_late {
            Late::Divert => watermark.has_passed(end),
            Late::Amend => self.window.amend_for.is_some_and(|grace| end + grace < watermark.time()),
        }
    }

    fn group(&mut self, start: Timestamp, by: &[u8], snapshot: &Snapshot<'_>) -> Result<&mut Group, WindowError> {
        let may_be_stored = self.progress.closed.has_passed(start + self.window.size);
        let is_closed = may_be_stored || self.progress.watermark.has_passed(start + self.window.size);
        *if is_closed { &mut self.tally.amended } else { &mut self.tally.on_time } += 1;
        self.panes.entry(start).or_default().change(by, || {
            let stored = if may_be_stored { snapshot.get(&group_key(start, by))? } else { None };
            stored.map_or_else(
                || Ok(Group::new(&self.window, self.progress.revision_floor)),
                |stored| Ok(postcard::from_bytes(&stored)?),
            )
        })
    }

    fn expired(&self, snapshot: &Snapshot<'_>) -> Result<Vec<Entry>, WindowError> {
        let mut removals = Vec::new();
        snapshot.scan(&group_key(Timestamp::MIN, &[]), |key, _| {
            let is_expired = split_group_key(key).is_some_and(|(start, _)| self.is_sealed(start));
            if !is_expired || removals.len() == MAX_EXPIRED_PER_FLUSH {
                return Ok::<_, WindowError>(ControlFlow::Break(()));
            }
            removals.push(Entry { key: key.to_vec(), value: None });
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(removals)
    }
}
