//! Holds a window's tables and state, and brings them up to date with the rows of its stream's table.
//!
//! A [`Replay`] is the window's operators, run without Kafka, as one *task* for each partition. A table's *progress* is
//! the offset of the first row of the stream that it has not counted.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow::array::{BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use serde::{Deserialize, Serialize};
use tidemark_delta::{AppTransaction, Commit, Lake, StagedFile, Writer, rows_to_store};
use tidemark_operators::{Budget, Output, Replay, WindowError, int64_column};
use tidemark_plan::Window;
use tidemark_schema::{Position, Table, columns};
use tidemark_types::Timestamp;

use super::{PROGRESS, commit, progress};
use crate::text;

/// A flush rewrites the files that it touches, so it waits for the end of a file, unless that is a very long one.
const MAX_ROWS_BETWEEN_FLUSHES: usize = 1 << 20;

/// A window's tables and state. The tables are committed one by one, and then the state. Where the stream has a table,
/// the state is only a cache: unless all tasks and all tables have reached the same offset, which a crash may prevent,
/// the results are thrown away and every row is counted again.
pub struct WindowTables {
    window: Arc<Window>,
    /// The table of the window's results comes first.
    tables: Vec<(Arc<Table>, Writer)>,
    state_folder: PathBuf,
    budget: Budget,
}

/// What a flush does to one table.
#[derive(Serialize, Deserialize)]
pub struct Change {
    add: Vec<StagedFile>,
    /// The paths of the files to remove.
    remove: HashSet<String>,
}

fn state_folder(window: &Window, data: &Path) -> PathBuf {
    data.join("state").join(window.table.to_string())
}

/// Sets a table's progress back to the start.
fn no_progress() -> Vec<AppTransaction> {
    vec![AppTransaction { name: PROGRESS.to_owned(), from: None, to: 0 }]
}

fn remove_state(state_folder: &Path) -> std::io::Result<()> {
    if state_folder.exists() { std::fs::remove_dir_all(state_folder) } else { Ok(()) }
}

impl WindowTables {
    pub async fn open(lake: &Lake, window: &Arc<Window>, data: &Path, budget: Budget) -> Result<Self> {
        let mut tables = Vec::new();
        for table in window.tables() {
            tables.push((Arc::clone(table), lake.writer(table).await?));
        }
        Ok(Self { window: Arc::clone(window), tables, state_folder: state_folder(window, data), budget })
    }

    pub fn name(&self) -> String {
        self.window.table.to_string()
    }

    /// Clears away what a crash has left behind, staged files too.
    pub async fn sweep(&mut self) -> Result<()> {
        for (_, writer) in &mut self.tables {
            writer.sweep_alone().await?;
        }
        Ok(())
    }

    /// Removes everything that a window of that name has computed.
    pub async fn replace(lake: &Lake, window: &Window, data: &Path) -> Result<()> {
        remove_state(&state_folder(window, data))?;
        // The table of results goes last, since a changed window is detected by that table.
        for table in window.tables().collect::<Vec<_>>().into_iter().rev() {
            lake.replace(table, no_progress()).await?;
        }
        Ok(())
    }

    /// Counts the rows that are new, and closes every window.
    pub async fn catch_up(&mut self, lake: &Lake) -> Result<()> {
        let mut source = lake.writer(&self.window.stream.table).await?;
        let end = progress(&mut source).await?;
        let (_, results) = &mut self.tables[0];
        let counted = progress(results).await?;
        ensure!(
            counted <= end,
            "{0} has counted rows that {1} no longer has; `tidemark rebuild {0}` computes it anew",
            self.window.table,
            self.window.stream.table
        );
        // Under `load: replace`, new rows may have voided those that were counted, so counting starts over.
        let is_replaced = counted < end && !self.window.stream.table.replacing.is_empty();
        let resumed = if is_replaced { None } else { self.resume().await? };
        let has_expired = source.log().drops().horizon.is_some();
        ensure!(
            resumed.is_some() || is_replaced || counted == 0 || !has_expired,
            "{0} must be computed anew, and rows that it has counted have expired. `tidemark rebuild {0} --partial` goes on without them",
            self.window.table
        );
        let mut replay = if let Some(replay) = resumed { replay } else { self.start_over().await? };
        let first = replay.tasks[0].operator.position().offset;
        let mut committed = first;
        let mut groups = source.log().files_in_topic_order();
        groups.iter_mut().for_each(|files| files.retain(|file| file.may_have_rows_from(first)));
        for files in groups.iter().filter(|files| !files.is_empty()) {
            let mut batches = source.reader().rows_in_topic_order(files, &self.state_folder).await?.peekable();
            let mut rows_since_flush_check = 0;
            while let Some(rows) = batches.next().transpose()? {
                // Compaction may have joined rows that are counted with rows that are not.
                let offsets = int64_column(&rows, columns::OFFSET)?;
                let is_new = BooleanArray::from(Vec::from_iter(offsets.iter().map(|offset| *offset >= first)));
                replay.apply(&filter_record_batch(&rows, &is_new)?)?;
                rows_since_flush_check += rows.num_rows();
                if batches.peek().is_some() && rows_since_flush_check < MAX_ROWS_BETWEEN_FLUSHES {
                    continue;
                }
                rows_since_flush_check = 0;
                let next = offsets.last().map_or(committed, |last| last + 1);
                // The flush that reaches `end` is left for below, where it also closes every window.
                if replay.is_full() && committed < next && next < end {
                    self.advance(&mut replay, None, next).await?;
                    committed = next;
                }
            }
        }
        if committed < end {
            self.advance(&mut replay, Some(Timestamp::MAX), end).await?;
        }
        Ok(())
    }

    /// A line that says how many rows the tables have.
    pub fn summary(&mut self) -> String {
        let mut summary = String::new();
        for (table, writer) in &mut self.tables {
            match writer.log().files().map(|file| file.rows.cast_unsigned()).sum::<u64>() {
                rows if summary.is_empty() => summary = format!("{table}: {}", text::count(rows, "row")),
                0 => {}
                rows => summary += &format!(", and {} in {table}", text::grouped(rows)),
            }
        }
        summary
    }

    /// The saved state, if it can be used and has reached the same offset as the tables.
    async fn resume(&mut self) -> Result<Option<Replay>> {
        let replay = match self.open_replay() {
            Ok(replay) => replay,
            Err(WindowError::Changed) => return Ok(None),
            Err(WindowError::Store(error)) if !error.is_damage() => return Err(error.into()),
            Err(error) => {
                tracing::warn!("computing {} anew: {error}", self.window.table);
                return Ok(None);
            }
        };
        let reached = self.reached(&replay).await?;
        Ok(reached.iter().all(|offset| *offset == reached[0]).then_some(replay))
    }

    /// Opens the window's operators on the saved state.
    pub fn open_replay(&self) -> Result<Replay, WindowError> {
        Replay::open(&self.window, &self.state_folder, self.budget)
    }

    /// The offsets reached by each task of the state, and then by each table.
    pub async fn reached(&mut self, replay: &Replay) -> Result<Vec<i64>> {
        let mut reached: Vec<_> = replay.tasks.iter().map(|task| task.operator.position().offset).collect();
        for (_, writer) in &mut self.tables {
            reached.push(progress(writer).await?);
        }
        Ok(reached)
    }

    /// Removes the state and empties the tables, so that every row is counted again.
    async fn start_over(&mut self) -> Result<Replay> {
        remove_state(&self.state_folder)?;
        for (_, writer) in &mut self.tables {
            if progress(writer).await? > 0 {
                let remove = writer.log().files().cloned().collect();
                writer.commit(&Commit { remove, app_transactions: no_progress(), ..Commit::default() }).await?;
            }
        }
        Ok(self.open_replay()?)
    }

    /// Flushes the operators, commits their output, and then saves their state. Windows close by the time `idle_at`, if
    /// there is one.
    pub async fn advance(&mut self, replay: &mut Replay, idle_at: Option<Timestamp>, next_offset: i64) -> Result<()> {
        let changes = self.stage(replay, idle_at, next_offset).await?;
        self.commit(changes, next_offset).await?;
        Ok(replay.save()?)
    }

    /// Flushes, and stages a change for each table.
    pub async fn stage(
        &mut self,
        replay: &mut Replay,
        idle_at: Option<Timestamp>,
        next_offset: i64,
    ) -> Result<Vec<Change>> {
        let outputs = replay.flush(idle_at, |_| Position { offset: next_offset, topic_id: None })?;
        let mut changes = Vec::new();
        for (table, writer) in &mut self.tables {
            // Revisions come from the table's version, because the operator's own count starts again if the state is
            // lost.
            let revision = writer.log().version().cast_signed() + 1;
            let table_outputs = || outputs.iter().filter(|output| output.table.name == table.name);
            let stored = |Output { rows, .. }: &Output| match table.has_revisions() {
                true => with_revision(&rows_to_store(table, rows)?, revision),
                false => Ok(rows.clone()),
            };
            let deleted: Vec<_> =
                table_outputs().map(|output| output.deleted.clone()).filter(|keys| keys.num_rows() > 0).collect();
            let change = writer
                .stage_after_deleting(&deleted, &table_outputs().map(stored).collect::<Result<Vec<_>>>()?)
                .await?;
            changes.push(Change { add: change.add, remove: change.remove.into_iter().map(|file| file.path).collect() });
        }
        Ok(changes)
    }

    /// Commits the changes, and skips the tables that have reached `next_offset` already.
    pub async fn commit(&mut self, changes: Vec<Change>, next_offset: i64) -> Result<()> {
        for ((_, writer), Change { add, remove }) in self.tables.iter_mut().zip(changes).rev() {
            if progress(writer).await? < next_offset {
                let remove = writer.log().files().filter(|file| remove.contains(&file.path)).cloned().collect();
                commit(writer, Commit { add, remove, ..Commit::default() }, next_offset).await?;
            }
        }
        Ok(())
    }
}

fn with_revision(rows: &RecordBatch, revision: i64) -> Result<RecordBatch> {
    let mut values = rows.columns().to_vec();
    values[rows.schema_ref().index_of(columns::REVISION)?] =
        Arc::new(Int64Array::from_value(revision, rows.num_rows()));
    Ok(RecordBatch::try_new(rows.schema(), values)?)
}
