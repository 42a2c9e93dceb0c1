//! Bringing a window up to date with its stream's table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow::array::{Int64Array, RecordBatch};
use tidemark_lake::{Commit, Lake, Writer};
use tidemark_pipeline::{Position, Window, columns};
use tidemark_windows::{Operator, Replay, by_position, final_rows};

use super::{commit, progress};
use crate::text;

/// Bounds the closed windows that wait in memory.
const ROWS_PER_COMMIT: i64 = 1_000_000;

/// The lake is committed before the state. So after a crash some rows are counted again, from the state before them,
/// and rewrite the same results. The state is only a cache: without it, every row is counted again.
pub struct WindowTables {
    window: Arc<Window>,
    results: Writer,
    late: Writer,
    state_folder: PathBuf,
}

impl WindowTables {
    pub async fn open(lake: &Lake, window: &Arc<Window>, data: &Path) -> Result<Self> {
        let (mut results, mut late) = (lake.writer(&window.table).await?, lake.writer(&window.late).await?);
        results.sweep_alone().await?;
        late.sweep_alone().await?;
        Ok(Self {
            window: Arc::clone(window),
            results,
            late,
            state_folder: data.join("state").join(window.table.to_string()),
        })
    }

    /// Counts the rows that are new, closes every window, and says how large the table now is.
    pub async fn catch_up(mut self, lake: &Lake) -> Result<String> {
        let mut source = lake.writer(&self.window.stream.table).await?;
        let (end, counted) = (progress(&mut source).await?, progress(&mut self.results).await?);
        ensure!(
            counted <= end,
            "{} has counted rows that {} no longer has; delete its folder to compute it anew",
            self.window.table,
            self.window.stream.table
        );
        if counted < end && !self.window.stream.table.replacing.is_empty() {
            self.start_over(if source.log().files().next().is_some() { counted } else { end }).await?;
        }
        let mut replay = self.replay(counted)?;
        let mut committed = replay.operators.iter().map(|operator| operator.position().offset).min().unwrap_or(0);
        let mut files: Vec<_> =
            source.log().files().filter(|file| file.last_offset >= Some(committed)).cloned().collect();
        files.sort_by_key(|file| file.last_offset);
        for file in files {
            source.read(&file).await?.iter().try_for_each(|rows| replay.apply(rows))?;
            let next = file.last_offset.map_or(end, |last| last + 1);
            if next == end {
                replay.operators.iter_mut().for_each(Operator::close_all);
            }
            if next == end || next - committed >= ROWS_PER_COMMIT {
                self.commit(&mut replay, next).await?;
                committed = next;
            }
        }
        let rows = |table: &mut Writer| table.log().files().map(|file| file.rows.cast_unsigned()).sum::<u64>();
        let summary = format!("{}: {}", self.window.table, text::count(rows(&mut self.results), "row"));
        Ok(match rows(&mut self.late) {
            0 => summary,
            late => format!("{summary}, and {} in {}", text::grouped(late), self.window.late),
        })
    }

    /// For a stream whose rows have all been replaced.
    async fn start_over(&mut self, counted: i64) -> Result<()> {
        if self.state_folder.exists() {
            std::fs::remove_dir_all(&self.state_folder)?;
        }
        let remove = self.results.log().files().cloned().collect();
        commit(&mut self.results, Commit { remove, ..Commit::default() }, counted).await
    }

    fn replay(&self, counted: i64) -> Result<Replay> {
        let open = || {
            let replay = Replay::open(&self.window, &self.state_folder)?;
            let is_ahead = replay.operators.iter().any(|operator| operator.position().offset > counted);
            ensure!(!is_ahead, "the state is ahead of the lake");
            Ok(replay)
        };
        open().or_else(|error| {
            tracing::warn!("computing {} anew: {error}", self.window.table);
            std::fs::remove_dir_all(&self.state_folder)?;
            open()
        })
    }

    async fn commit(&mut self, replay: &mut Replay, next_offset: i64) -> Result<()> {
        // The table's version, and not the operator's count, which starts again if the state is lost.
        let revision = self.results.log().version().cast_signed() + 1;
        let diverted_to = progress(&mut self.late).await?;
        let changes = replay.flush(|_, was| Position { offset: next_offset.max(was.offset), ..was })?;
        let results = changes.iter().map(|each| with_revision(&final_rows(&each.rows)?, revision));
        let late = changes
            .iter()
            .flat_map(|each| &each.late)
            .map(|rows| Ok(by_position(rows, |_, offset| offset >= diverted_to)?));
        let (late, results) = (late.collect::<Result<Vec<_>>>()?, results.collect::<Result<Vec<_>>>()?);
        for (table, rows) in [(&mut self.late, late), (&mut self.results, results)] {
            let change = table.stage(&rows).await?;
            commit(table, change, next_offset).await?;
        }
        Ok(replay.save(&changes)?)
    }
}

fn with_revision(rows: &RecordBatch, revision: i64) -> Result<RecordBatch> {
    let mut values = rows.columns().to_vec();
    values[rows.schema_ref().index_of(columns::REVISION)?] =
        Arc::new(Int64Array::from_value(revision, rows.num_rows()));
    Ok(RecordBatch::try_new(rows.schema(), values)?)
}
