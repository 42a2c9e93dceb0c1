//! Loads a stream with `lake: false`: its rows go straight into its windows, and are not kept.
//!
//! **Why nothing is lost or doubled.** Nothing can be computed anew here, so a step is written down before it is done.
//! The step's files are staged; the write-ahead log takes their names, the changed state and the receipt so far; and
//! only then do the tables and the state follow. Each of them records how far it has come, so the next run finishes
//! whatever a crash cut short.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use tidemark_delta::{Commit, Lake, StagedFile, Writer};
use tidemark_failpoint as failpoint;
use tidemark_files::{Load, Origin, Survey};
use tidemark_operators::{Budget, Replay, WindowError};
use tidemark_plan::{Stream, Window};
use tidemark_types::Timestamp;

use super::loads::Loads;
use super::rows::{ChunkReader, RowStager};
use super::windows::WindowTables;
use super::write_ahead_log::{Step, WriteAheadLog};
use super::{commit, progress};

pub struct DirectLoader {
    stream: Arc<Stream>,
    wal: WriteAheadLog,
    /// Each window's tables, and its operators with their state.
    windows: Vec<(WindowTables, Replay)>,
}

impl DirectLoader {
    /// Restores the windows. Also finishes the last step, if a crash came after it was written down.
    pub async fn open(
        stream: &Arc<Stream>,
        windows: Vec<WindowTables>,
        data: &Path,
        rejects: &mut Writer,
        loads: &mut Loads,
    ) -> Result<Self> {
        let wal = WriteAheadLog::open(&stream.table, data)?;
        let mut loader = Self { stream: Arc::clone(stream), wal, windows: Vec::new() };
        for mut tables in windows {
            let replay = loader.restore(&mut tables).await?;
            loader.windows.push((tables, replay));
        }
        loader.apply_step(rejects, loads).await?;
        for (tables, _) in &mut loader.windows {
            tables.sweep().await?;
        }
        Ok(loader)
    }

    /// The load of the same content that a crash has cut short.
    pub fn unfinished(&self, origin: &Origin) -> Option<&Load> {
        self.wal
            .unfinished
            .iter()
            .find(|load| load.origin.digest == origin.digest && load.origin.source == origin.source)
    }

    /// Whether a load under `load: replace` has voided the earlier rows, and was then cut short.
    pub fn is_half_replaced(&self) -> bool {
        self.wal.unfinished.iter().any(|load| self.stream.table.replacing.contains(&load.origin.source))
    }

    /// Feeds the rest of a load to the windows. A *step* ends, and is committed, when a window's memory is full or the
    /// file ends.
    pub async fn store(
        &mut self,
        survey: &Survey,
        load: &mut Load,
        rejects: &mut Writer,
        loads: &mut Loads,
    ) -> Result<()> {
        if load.receipt.received == 0 && self.stream.table.replacing.contains(&load.origin.source) {
            // The rows of earlier loads are void from here on, so none of those loads can be resumed.
            self.wal.unfinished.clear();
            self.windows.iter_mut().for_each(|(_, replay)| replay.replace());
        }
        let mut rows = ChunkReader::new(&self.stream, survey, load, self.wal.next_offset)?;
        let mut rejected = RowStager::default();
        while !load.is_done() {
            let chunk = rows.next(load)?;
            self.windows.iter_mut().try_for_each(|(_, replay)| replay.apply(&chunk.rows))?;
            let ends_step = load.is_done() || self.windows.iter().any(|(_, replay)| replay.is_full());
            rejected.push(chunk.rejects, rejects, ends_step).await?;
            if ends_step {
                // A step takes an offset of its own, so that even one without accepted rows moves the tables' progress.
                rows.next_offset += 1;
                self.log_step(load, std::mem::take(&mut rejected.staged), rows.next_offset).await?;
                self.apply_step(rejects, loads).await?;
            }
        }
        Ok(())
    }

    pub fn into_windows(self) -> impl Iterator<Item = WindowTables> {
        self.windows.into_iter().map(|(tables, _)| tables)
    }

    /// Opens the window's state, and applies any changes to it that are still in the write-ahead log.
    async fn restore(&mut self, tables: &mut WindowTables) -> Result<Replay> {
        let name = tables.name();
        let end = self.wal.next_offset;
        let logged_state = self.wal.states.remove(&name);
        // While a step is still in the log, each table and task may be before it or after it. Otherwise all are at the
        // end.
        let earliest = self.wal.step.as_ref().filter(|_| logged_state.is_some()).map_or(end, |step| step.from);
        let remedy = format!(
            "{} has `lake: false`, so its rows cannot be counted again. `tidemark rebuild {name} --partial` empties the \
             window, and `--force` then loads a file anew",
            self.stream.table
        );
        let mut replay = match tables.open_replay() {
            Ok(replay) => replay,
            Err(WindowError::Store(error)) if !error.is_damage() => bail!("{name}: {error}"),
            Err(error) => bail!("{name}: {error}. {remedy}"),
        };
        let is_complete = tables.reached(&replay).await?.iter().all(|reached| [earliest, end].contains(reached));
        ensure!(is_complete, "{name} lacks rows that have been loaded. {remedy}");
        let Some(logged_state) = logged_state else { return Ok(replay) };
        replay.tasks.iter_mut().zip(logged_state).for_each(|(task, entries)| task.unsaved = entries);
        replay.save()?;
        // The operators have read the state as it was before these changes, so they are opened again.
        drop(replay);
        Ok(tables.open_replay()?)
    }

    /// Stages a step's files and saves the step in the write-ahead log, which is the commit point.
    async fn log_step(&mut self, load: &Load, rejects: Vec<StagedFile>, next_offset: i64) -> Result<()> {
        let wal = &mut self.wal;
        let mut step = Step { from: wal.next_offset, load: load.clone(), rejects, windows: Default::default() };
        for (tables, replay) in &mut self.windows {
            // At the end of a file, every window closes.
            let changes = tables.stage(replay, load.is_done().then_some(Timestamp::MAX), next_offset).await?;
            step.windows.insert(tables.name(), changes);
            wal.states.insert(tables.name(), replay.tasks.iter().map(|task| task.unsaved.clone()).collect());
        }
        wal.unfinished.retain(|other| other.receipt.load_id != load.receipt.load_id);
        wal.unfinished.extend((!load.is_done()).then(|| load.clone()));
        wal.next_offset = next_offset;
        wal.step = Some(step);
        failpoint::hit("run.before-journal");
        wal.save()?;
        failpoint::hit("run.after-journal");
        Ok(())
    }

    /// Applies the last step in the write-ahead log to the tables and the state, as far as that has not been done.
    async fn apply_step(&mut self, rejects: &mut Writer, loads: &mut Loads) -> Result<()> {
        let Some(mut step) = self.wal.step.take() else { return Ok(()) };
        let end = self.wal.next_offset;
        for (tables, replay) in &mut self.windows {
            tables.commit(step.windows.remove(&tables.name()).unwrap_or_default(), end).await?;
            replay.save()?;
        }
        if !step.rejects.is_empty() && progress(rejects).await? < end {
            commit(rejects, Commit { add: step.rejects, ..Commit::default() }, end).await?;
        }
        loads.record(&step.load).await?;
        self.wal.states.clear();
        self.wal.save()
    }
}

/// Empties a window, and has it count from the next load on.
pub async fn start_afresh(window: &Arc<Window>, lake: &Lake, data: &Path, partial: bool) -> Result<String> {
    let stream = &window.stream.table;
    let name = window.table.to_string();
    let mut wal = WriteAheadLog::open(stream, data)?;
    ensure!(
        partial || wal.next_offset == 0,
        "{stream} has `lake: false`, so its rows cannot be counted again. Nothing was changed; add --partial to empty {name}"
    );
    wal.states.remove(&name);
    wal.step.iter_mut().for_each(|step| drop(step.windows.remove(&name)));
    wal.save()?;
    WindowTables::replace(lake, window, data).await?;
    let mut tables = WindowTables::open(lake, window, data, Budget::default()).await?;
    let mut replay = tables.open_replay()?;
    tables.advance(&mut replay, None, wal.next_offset).await?;
    Ok(tables.summary())
}
