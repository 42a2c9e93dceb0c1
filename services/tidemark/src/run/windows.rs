//! Bringing a window up to date with its stream's table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow::array::{Int64Array, RecordBatch};
use tidemark_lake::{Commit, Lake, Mark, Writer};
use tidemark_pipeline::{Position, Table, Window, columns};
use tidemark_values::Timestamp;
use tidemark_windows::{Output, Replay, WindowError};

use super::{PROGRESS, commit, progress};
use crate::text;

/// Bounds the closed windows that wait in memory.
const ROWS_PER_COMMIT: i64 = 1_000_000;

/// The tables are committed one by one, and then the state. It is only a cache: unless all of it is as far as all of
/// them, as after a crash, the results are thrown away and every row is counted again.
pub struct WindowTables {
    window: Arc<Window>,
    /// The window's own comes first.
    tables: Vec<(Arc<Table>, Writer)>,
    state_folder: PathBuf,
}

fn state_folder(window: &Window, data: &Path) -> PathBuf {
    data.join("state").join(window.table.to_string())
}

fn no_progress() -> Vec<Mark> {
    vec![Mark { name: PROGRESS.to_owned(), from: None, to: 0 }]
}

fn forget(state_folder: &Path) -> std::io::Result<()> {
    if state_folder.exists() { std::fs::remove_dir_all(state_folder) } else { Ok(()) }
}

impl WindowTables {
    pub async fn open(lake: &Lake, window: &Arc<Window>, data: &Path) -> Result<Self> {
        let mut tables = Vec::new();
        for table in window.tables() {
            let mut writer = lake.writer(table).await?;
            writer.sweep_alone().await?;
            tables.push((Arc::clone(table), writer));
        }
        Ok(Self { window: Arc::clone(window), tables, state_folder: state_folder(window, data) })
    }

    /// Leaves nothing of what a window of that name has computed.
    pub async fn replace(lake: &Lake, window: &Window, data: &Path) -> Result<()> {
        forget(&state_folder(window, data))?;
        // Its own table last, since that is how a change is noticed.
        for table in window.tables().collect::<Vec<_>>().into_iter().rev() {
            lake.replace(table, no_progress()).await?;
        }
        Ok(())
    }

    /// Counts the rows that are new, closes every window, and says how large the tables now are.
    pub async fn catch_up(mut self, lake: &Lake) -> Result<String> {
        let mut source = lake.writer(&self.window.stream.table).await?;
        let (end, counted) = (progress(&mut source).await?, progress(&mut self.tables[0].1).await?);
        ensure!(
            counted <= end,
            "{0} has counted rows that {1} no longer has; `tidemark rebuild {0}` computes it anew",
            self.window.table,
            self.window.stream.table
        );
        let is_replaced = counted < end && !self.window.stream.table.replacing.is_empty();
        let resumed = if is_replaced { None } else { self.resume().await? };
        let mut replay = if let Some(replay) = resumed { replay } else { self.start_over().await? };
        let mut committed = replay.tasks[0].operator.position().offset;
        let mut files: Vec<_> =
            source.log().files().filter(|file| file.last_offset >= Some(committed)).cloned().collect();
        files.sort_by_key(|file| file.last_offset);
        for file in files {
            source.read(&file).await?.iter().try_for_each(|rows| replay.apply(rows))?;
            if let Some(next) =
                file.last_offset.map(|last| last + 1).filter(|next| *next < end && next - committed >= ROWS_PER_COMMIT)
            {
                self.commit(&mut replay, None, next).await?;
                committed = next;
            }
        }
        if committed < end {
            self.commit(&mut replay, Some(Timestamp::MAX), end).await?;
        }
        Ok(self.summary())
    }

    fn summary(&mut self) -> String {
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

    async fn resume(&mut self) -> Result<Option<Replay>> {
        let replay = match Replay::open(&self.window, &self.state_folder) {
            Ok(replay) => replay,
            Err(WindowError::Changed) => return Ok(None),
            Err(error) => {
                tracing::warn!("computing {} anew: {error}", self.window.table);
                return Ok(None);
            }
        };
        let mut reached: Vec<_> = replay.tasks.iter().map(|task| task.operator.position().offset).collect();
        for (_, writer) in &mut self.tables {
            reached.push(progress(writer).await?);
        }
        Ok(reached.iter().all(|each| *each == reached[0]).then_some(replay))
    }

    async fn start_over(&mut self) -> Result<Replay> {
        forget(&self.state_folder)?;
        for (_, writer) in &mut self.tables {
            if progress(writer).await? > 0 {
                let remove = writer.log().files().cloned().collect();
                writer.commit(&Commit { remove, marks: no_progress(), ..Commit::default() }).await?;
            }
        }
        Ok(Replay::open(&self.window, &self.state_folder)?)
    }

    async fn commit(&mut self, replay: &mut Replay, idle_at: Option<Timestamp>, next_offset: i64) -> Result<()> {
        let outputs = replay.flush(idle_at, |_| Position { offset: next_offset, topic_id: None })?;
        for (table, writer) in self.tables.iter_mut().rev() {
            // The table's version, and not the operator's count, which starts again if the state is lost.
            let revision = writer.log().version().cast_signed() + 1;
            let own = || outputs.iter().filter(|output| output.table.name == table.name);
            let stored = |Output { rows, .. }: &Output| match table.has_revisions() {
                true => with_revision(&table.for_the_lake(rows)?, revision),
                false => Ok(rows.clone()),
            };
            let deleted: Vec<_> =
                own().map(|output| output.deleted.clone()).filter(|keys| keys.num_rows() > 0).collect();
            let change = writer.stage_after_deleting(&deleted, &own().map(stored).collect::<Result<Vec<_>>>()?).await?;
            commit(writer, change, next_offset).await?;
        }
        Ok(replay.save()?)
    }
}

fn with_revision(rows: &RecordBatch, revision: i64) -> Result<RecordBatch> {
    let mut values = rows.columns().to_vec();
    values[rows.schema_ref().index_of(columns::REVISION)?] =
        Arc::new(Int64Array::from_value(revision, rows.num_rows()));
    Ok(RecordBatch::try_new(rows.schema(), values)?)
}
