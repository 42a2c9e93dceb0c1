//! `top`: takes the changed results of a window and gives the changes to its top N.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use arrow::array::RecordBatch;
use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};
use tidemark_plan::{TopN, Window};
use tidemark_types::{ColumnView, RowsBuilder, Timestamp, Value};

use crate::flush_context::FlushContext;
use crate::group_key::encode_key;
use crate::output_builder::{GroupId, Output, OutputBuilder};
use crate::state::{TOP_N, time_first};
use crate::{WindowError, chunks, window_update};

const ROWS_PER_BATCH: usize = 8192;

/// A result in the window's result columns, without `final` and `revision`.
type Row = Vec<Value<'static>>;

/// The top N of one window, and some runners-up. Only when too many of them have fallen back must all the window's
/// groups be read again, so a commit usually costs what changed.
#[derive(Default, Serialize, Deserialize)]
struct Ranking {
    is_final: bool,
    /// All the results that rank before `bar`, best first.
    rows: Vec<Row>,
    /// The cut-off: the best result that was dropped. `None` if `rows` are all the results there are.
    bar: Option<Row>,
}

/// What a flush has changed in one window.
#[derive(Default)]
struct WindowChanges {
    /// The window's rows among the results.
    rows: Range<usize>,
    deleted: Vec<Vec<u8>>,
    closes: bool,
}

/// Returns the ranks that have changed, and deletes those that no result holds any more.
pub(crate) fn rank(
    top: &TopN,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
    closed: &[Timestamp],
    context: &mut FlushContext<'_>,
) -> Result<Output, WindowError> {
    let window = context.window;
    let mut ranked = RowsBuilder::new(&window.table.columns);
    let mut vacated = Vec::new();
    let rank_column = window.group_columns().len();
    let views = ColumnView::all(results)?;
    for (start, changes) in changes_by_window(window, results, deleted, closed)? {
        let key = time_first(TOP_N, start, &[]);
        let (stored, mut chunks) = chunks::get(context.stored, &key)?.unwrap_or_default();
        let before: Ranking = if stored.is_empty() { Ranking::default() } else { postcard::from_bytes(&stored)? };
        let ranking = before.updated(top, start, &views, &changes, context)?;

        for (rank, index) in (1..).map(Value::Int).zip(0..top.n) {
            match (ranking.rows.get(index), before.rows.get(index)) {
                (Some(row), old) if Some(row) != old || ranking.is_final != before.is_final => {
                    let mut row = row.clone();
                    let error = row.pop();
                    row.insert(rank_column, rank);
                    let status = [Value::Bool(ranking.is_final), Value::Int(context.revision())];
                    ranked.push(row.into_iter().chain(status).chain(error))?;
                }
                (None, Some(_)) if window.shape.is_running() => vacated.push(vec![rank]),
                (None, Some(_)) => vacated.push(vec![Value::Timestamp(start), rank]),
                _ => {}
            }
        }
        let is_kept = ranking.rows.first().is_some_and(|row| {
            let end = row[rank_column - 1].instant();
            window.shape.is_running() || end.is_none_or(|end| !context.is_expired(end))
        });
        let bytes = if is_kept { postcard::to_stdvec(&ranking)? } else { Vec::new() };
        if bytes != stored {
            chunks.replace(&key, &bytes, &mut context.state);
        }
    }
    Output::new(&window.table, vacated, ranked.finish()?)
}

/// Splits a flush's changes by window start. The results of each window lie together.
fn changes_by_window(
    window: &Window,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
    closed: &[Timestamp],
) -> Result<BTreeMap<Timestamp, WindowChanges>, WindowError> {
    let mut windows = BTreeMap::<_, WindowChanges>::new();
    let starts = ColumnView::new(results.column(window.by.len()))?;
    let is_running = window.shape.is_running();
    let start_of = |row| match starts.get(row).instant() {
        Some(start) if !is_running => start,
        _ => Timestamp::MIN,
    };
    let mut from = 0;
    while from < results.num_rows() {
        let start = start_of(from);
        let to = (from..results.num_rows()).find(|row| start_of(*row) != start).unwrap_or(results.num_rows());
        windows.entry(start).or_default().rows = from..to;
        from = to;
    }
    for (by, start) in deleted {
        windows.entry(start).or_default().deleted.push(by);
    }
    for start in closed {
        windows.entry(*start).or_default().closes = true;
    }
    Ok(windows)
}

impl WindowChanges {
    /// Visits the groups that have changed or are deleted.
    fn touched(&self, keys: &[ColumnView<'_>], mut visit: impl FnMut(&[u8])) -> Result<(), WindowError> {
        let mut by = Vec::new();
        for row in self.rows.clone() {
            by = encode_key(keys.iter().map(|key| key.get(row)), by)?;
            visit(&by);
        }
        self.deleted.iter().for_each(|by| visit(by));
        Ok(())
    }
}

impl Ranking {
    /// The ranking after `changes`. Reads all the window's groups only if fewer than N candidates are left.
    fn updated(
        &self,
        top: &TopN,
        start: Timestamp,
        results: &[ColumnView<'_>],
        changes: &WindowChanges,
        context: &FlushContext<'_>,
    ) -> Result<Self, WindowError> {
        let keys = &results[..context.window.by.len()];
        let group_of = |row: &Row| encode_key(row[..keys.len()].iter().cloned(), Vec::new());
        let mut untouched = self.rows.iter().map(group_of).collect::<Result<HashSet<_, RandomState>, _>>()?;
        if !untouched.is_empty() {
            changes.touched(keys, |by| _ = untouched.remove(by))?;
        }
        let mut ranking = Self { is_final: self.is_final || changes.closes, rows: Vec::new(), bar: self.bar.clone() };
        for row in &self.rows {
            if untouched.contains(&group_of(row)?) {
                ranking.rows.push(row.clone());
            }
        }
        ranking.offer(top, results, changes.rows.clone());
        if ranking.rows.len() < top.n && ranking.bar.is_some() {
            ranking.bar = None;
            let mut touched = HashSet::new();
            changes.touched(keys, |by| _ = touched.insert(by.to_vec()))?;
            ranking.rows.clear();
            ranking.offer(top, results, changes.rows.clone());
            ranking.offer_stored(top, start, &touched, context)?;
        }
        Ok(ranking)
    }

    /// Adds those of the given results that rank before the cut-off.
    fn offer(&mut self, top: &TopN, results: &[ColumnView<'_>], rows: Range<usize>) {
        let capacity = 2 * top.n + 20;
        let mut cells = Vec::new();
        let Some((values, [_final, _revision, error])) = results.split_last_chunk() else { return };
        for row in rows {
            cells.clear();
            cells.extend(values.iter().map(|values| values.get(row)));
            if self.bar.as_ref().is_none_or(|bar| top.compare(&cells, bar).is_lt()) {
                self.rows.push(cells.drain(..).chain([error.get(row)]).map(Value::into_owned).collect());
            }
            // Trimming often raises the cut-off, which keeps most of the other results out.
            if self.rows.len() > 2 * capacity {
                self.trim(top, capacity);
            }
        }
        self.trim(top, capacity);
    }

    fn trim(&mut self, top: &TopN, capacity: usize) {
        self.rows.sort_by(|one, other| top.compare(one, other));
        if self.rows.len() > capacity {
            self.bar = self.rows.drain(capacity..).next();
        }
    }

    /// Offers the result of every stored group of the window that is not in `except`.
    fn offer_stored(
        &mut self,
        top: &TopN,
        start: Timestamp,
        except: &HashSet<Vec<u8>>,
        context: &FlushContext<'_>,
    ) -> Result<(), WindowError> {
        let mut offer = |output: OutputBuilder<'_>| {
            let results = output.finish()?;
            self.offer(top, &ColumnView::all(&results)?, 0..results.num_rows());
            Ok(())
        };
        let mut output = OutputBuilder::new(context.window);
        window_update::scan(context.stored, start, |by, group| {
            if !except.contains(by) {
                output.push(by, group)?;
            }
            if output.len() >= ROWS_PER_BATCH {
                offer(std::mem::replace(&mut output, OutputBuilder::new(context.window)))?;
            }
            Ok(())
        })?;
        offer(output)
    }
}
