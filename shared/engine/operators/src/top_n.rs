//! `top`: from the results of a window to its ranks.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use arrow::array::RecordBatch;
use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};
use tidemark_plan::{Top, Window};
use tidemark_types::{RowsBuilder, Timestamp, Value, View};

use crate::by::encode_by;
use crate::output_builder::{GroupId, Output, OutputBuilder};
use crate::round::Round;
use crate::state::{LEADERS, time_first};
use crate::{WindowError, chunks, pane};

const ROWS_PER_BATCH: usize = 8192;

/// In the window's result columns, without `final` and `revision`.
type Row = Vec<Value<'static>>;

/// The leaders of one window, and some runners-up. Only when too many of them have fallen back must all the window's
/// groups be read again, so a commit usually costs what changed.
#[derive(Default, Serialize, Deserialize)]
struct Board {
    is_final: bool,
    /// All that rank before `bar`, best first.
    rows: Vec<Row>,
    /// `None` if `rows` are all the results there are.
    bar: Option<Row>,
}

/// What has happened in one window.
#[derive(Default)]
struct News {
    /// Its rows among the results.
    rows: Range<usize>,
    deleted: Vec<Vec<u8>>,
    closes: bool,
}

pub(crate) fn rank(
    top: &Top,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
    closed: &[Timestamp],
    round: &mut Round<'_>,
) -> Result<Output, WindowError> {
    let window = round.window;
    let (mut ranked, mut vacated) = (RowsBuilder::new(&window.table.columns), Vec::new());
    let (place, views) = (window.group_columns().len(), View::all(results)?);
    for (start, news) in by_window(window, results, deleted, closed)? {
        let key = time_first(LEADERS, start, &[]);
        let (stored, mut chunks) = chunks::get(round.stored, &key)?.unwrap_or_default();
        let before: Board = if stored.is_empty() { Board::default() } else { postcard::from_bytes(&stored)? };
        let board = before.updated(top, start, &views, &news, round)?;

        for (rank, index) in (1..).map(Value::Int).zip(0..top.n) {
            match (board.rows.get(index), before.rows.get(index)) {
                (Some(row), was) if Some(row) != was || board.is_final != before.is_final => {
                    let mut row = row.clone();
                    let error = row.pop();
                    row.insert(place, rank);
                    ranked.push(
                        row.into_iter().chain([Value::Bool(board.is_final), Value::Int(round.revision())]).chain(error),
                    )?;
                }
                (None, Some(_)) if window.shape.is_running() => vacated.push(vec![rank]),
                (None, Some(_)) => vacated.push(vec![Value::Timestamp(start), rank]),
                _ => {}
            }
        }
        let end = board.rows.first().map(|row| row[place - 1].instant().filter(|_| !window.shape.is_running()));
        let is_kept = end.is_some_and(|end| end.is_none_or(|end| !round.is_out_of_reach(end)));
        let bytes = if is_kept { postcard::to_stdvec(&board)? } else { Vec::new() };
        if bytes != stored {
            chunks.replace(&key, &bytes, &mut round.state);
        }
    }
    Output::new(&window.table, vacated, ranked.finish()?)
}

/// The results of each window lie together.
fn by_window(
    window: &Window,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
    closed: &[Timestamp],
) -> Result<BTreeMap<Timestamp, News>, WindowError> {
    let mut all = BTreeMap::<_, News>::new();
    let starts = View::new(results.column(window.by.len()))?;
    let start_of = |row| starts.get(row).instant().filter(|_| !window.shape.is_running()).unwrap_or(Timestamp::MIN);
    let mut from = 0;
    while from < results.num_rows() {
        let start = start_of(from);
        let to = (from..results.num_rows()).find(|row| start_of(*row) != start).unwrap_or(results.num_rows());
        all.entry(start).or_default().rows = from..to;
        from = to;
    }
    deleted.into_iter().for_each(|(by, start)| all.entry(start).or_default().deleted.push(by));
    closed.iter().for_each(|start| all.entry(*start).or_default().closes = true);
    Ok(all)
}

impl News {
    /// Visits the groups that have changed or are deleted.
    fn touched(&self, keys: &[View<'_>], mut visit: impl FnMut(&[u8])) -> Result<(), WindowError> {
        let mut by = Vec::new();
        for row in self.rows.clone() {
            by = encode_by(keys.iter().map(|key| key.get(row)), by)?;
            visit(&by);
        }
        self.deleted.iter().for_each(|by| visit(by));
        Ok(())
    }
}

impl Board {
    fn updated(
        &self,
        top: &Top,
        start: Timestamp,
        results: &[View<'_>],
        news: &News,
        round: &Round<'_>,
    ) -> Result<Self, WindowError> {
        let keys = &results[..round.window.by.len()];
        let group_of = |row: &Row| encode_by(row[..keys.len()].iter().cloned(), Vec::new());
        let mut untouched = self.rows.iter().map(group_of).collect::<Result<HashSet<_, RandomState>, _>>()?;
        if !untouched.is_empty() {
            news.touched(keys, |by| _ = untouched.remove(by))?;
        }
        let mut board = Self { is_final: self.is_final || news.closes, rows: Vec::new(), bar: self.bar.clone() };
        for row in &self.rows {
            board.rows.extend(untouched.contains(&group_of(row)?).then(|| row.clone()));
        }
        board.offer(top, results, news.rows.clone());
        if board.rows.len() < top.n && board.bar.take().is_some() {
            let mut touched = HashSet::new();
            news.touched(keys, |by| _ = touched.insert(by.to_vec()))?;
            board.rows.clear();
            board.offer(top, results, news.rows.clone());
            board.offer_stored(top, start, &touched, round)?;
        }
        Ok(board)
    }

    fn offer(&mut self, top: &Top, results: &[View<'_>], rows: Range<usize>) {
        let (room, mut cells) = (2 * top.n + 20, Vec::new());
        let Some((values, [_final, _revision, error])) = results.split_last_chunk() else { return };
        for row in rows {
            cells.clear();
            cells.extend(values.iter().map(|values| values.get(row)));
            if self.bar.as_ref().is_none_or(|bar| top.compare(&cells, bar).is_lt()) {
                self.rows.push(cells.drain(..).chain([error.get(row)]).map(Value::into_owned).collect());
            }
            // Often, so that the bar rises and keeps most of the rest out.
            if self.rows.len() > 2 * room {
                self.trim(top, room);
            }
        }
        self.trim(top, room);
    }

    fn trim(&mut self, top: &Top, room: usize) {
        self.rows.sort_by(|one, other| top.compare(one, other));
        if self.rows.len() > room {
            self.bar = self.rows.drain(room..).next();
        }
    }

    fn offer_stored(
        &mut self,
        top: &Top,
        start: Timestamp,
        except: &HashSet<Vec<u8>>,
        round: &Round<'_>,
    ) -> Result<(), WindowError> {
        let mut offer = |sheet: OutputBuilder<'_>| {
            let results = sheet.finish()?;
            self.offer(top, &View::all(&results)?, 0..results.num_rows());
            Ok(())
        };
        let mut sheet = OutputBuilder::new(round.window);
        pane::scan(round.stored, start, |by, group| {
            if !except.contains(by) {
                sheet.push(by, group)?;
            }
            if sheet.len() >= ROWS_PER_BATCH {
                offer(std::mem::replace(&mut sheet, OutputBuilder::new(round.window)))?;
            }
            Ok(())
        })?;
        offer(sheet)
    }
}
