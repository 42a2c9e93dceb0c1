//! `top`: from the results of a window to its ranks.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;

use arrow::array::RecordBatch;
use serde::{Deserialize, Serialize};
use tidemark_pipeline::{Top, Window};
use tidemark_values::{RowsBuilder, Timestamp, Value, View};

use crate::group::Group;
use crate::round::Round;
use crate::sheet::{GroupId, Output, Sheet};
use crate::state::{GROUP, LEADERS, encode_by, split_time_first, time_first};
use crate::{WindowError, chunks};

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
    rows: Vec<Row>,
    /// The groups of those rows, and those that are deleted.
    touched: HashSet<Vec<u8>>,
    is_final: bool,
}

pub(crate) fn rank(
    top: &Top,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
    round: &mut Round<'_>,
) -> Result<Output, WindowError> {
    let window = round.window;
    let (mut ranked, mut vacated) = (RowsBuilder::new(&window.table.columns), Vec::new());
    let place = window.group_columns().len();
    for (start, news) in by_window(window, results, deleted)? {
        let key = time_first(LEADERS, start, &[]);
        let (stored, mut chunks) = chunks::get(round.stored, &key)?.unwrap_or_default();
        let before: Board = if stored.is_empty() { Board::default() } else { postcard::from_bytes(&stored)? };
        let board = before.updated(top, start, &news, round)?;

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

fn by_window(
    window: &Window,
    results: &RecordBatch,
    deleted: Vec<GroupId>,
) -> Result<BTreeMap<Timestamp, News>, WindowError> {
    let mut all = BTreeMap::<_, News>::new();
    for (row, is_final) in rows_of(results)? {
        let start = row[window.by.len()].instant().filter(|_| !window.shape.is_running());
        let news = all.entry(start.unwrap_or(Timestamp::MIN)).or_default();
        news.touched.insert(group_of(window, &row)?);
        news.rows.push(row);
        news.is_final |= is_final;
    }
    deleted.into_iter().for_each(|(by, start)| _ = all.entry(start).or_default().touched.insert(by));
    Ok(all)
}

/// Each with whether it is final.
fn rows_of(results: &RecordBatch) -> Result<impl Iterator<Item = (Row, bool)>, WindowError> {
    Ok(View::rows(results)?.map(|mut row| {
        let is_final = row.drain(row.len() - 3..row.len() - 1).next() == Some(Value::Bool(true));
        (row.into_iter().map(Value::into_owned).collect(), is_final)
    }))
}

fn group_of(window: &Window, row: &Row) -> Result<Vec<u8>, WindowError> {
    encode_by(row[..window.by.len()].iter().cloned(), Vec::new())
}

impl Board {
    fn updated(&self, top: &Top, start: Timestamp, news: &News, round: &Round<'_>) -> Result<Self, WindowError> {
        let mut board = Self { is_final: self.is_final || news.is_final, rows: Vec::new(), bar: self.bar.clone() };
        for row in &self.rows {
            board.rows.extend((!news.touched.contains(&group_of(round.window, row)?)).then(|| row.clone()));
        }
        board.offer(top, &news.rows);
        if board.rows.len() < top.n && board.bar.take().is_some() {
            board.rows.clear();
            board.offer(top, &news.rows);
            board.offer_stored(top, start, &news.touched, round)?;
        }
        Ok(board)
    }

    fn offer(&mut self, top: &Top, rows: &[Row]) {
        let room = 2 * top.n + 20;
        // A few at a time, so that the bar rises and keeps most of the rest out.
        for rows in rows.chunks(room) {
            let admitted = rows.iter().filter(|row| self.bar.as_ref().is_none_or(|bar| top.compare(row, bar).is_lt()));
            self.rows.extend(admitted.cloned());
            self.rows.sort_by(|one, other| top.compare(one, other));
            if self.rows.len() > room {
                self.bar = self.rows.drain(room..).next();
            }
        }
    }

    fn offer_stored(
        &mut self,
        top: &Top,
        start: Timestamp,
        except: &HashSet<Vec<u8>>,
        round: &Round<'_>,
    ) -> Result<(), WindowError> {
        let mut offer = |sheet: Sheet<'_>| {
            let rows: Vec<_> = rows_of(&sheet.finish()?)?.map(|(row, _)| row).collect();
            self.offer(top, &rows);
            Ok(())
        };
        let (prefix, mut sheet) = (time_first(GROUP, start, &[]), Sheet::new(round.window));
        chunks::scan(round.stored, &prefix, &prefix, |key, bytes, chunks| {
            let (_, by) = split_time_first(key)?;
            if !except.contains(by) {
                sheet.push(by, &Group::load(bytes, chunks)?)?;
            }
            if sheet.len() >= ROWS_PER_BATCH {
                offer(std::mem::replace(&mut sheet, Sheet::new(round.window)))?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        offer(sheet)
    }
}
