//! Loads files into the lake table of a stream. The stream's windows are computed from that table afterwards.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tidemark_delta::{Commit, Lake, StagedFile, Writer};
use tidemark_files::{Load, Survey};
use tidemark_plan::Stream;

use super::loads::Loads;
use super::rows::{ChunkReader, RowStager};
use super::windows::WindowTables;
use super::{commit, progress};

pub struct LakeLoader {
    stream: Arc<Stream>,
    /// The stream's own table.
    pub rows: Writer,
    pub windows: Vec<WindowTables>,
}

/// The note on the commit of a load's rows: the work that remains after that commit.
#[derive(Serialize, Deserialize)]
struct Note {
    load: Load,
    rejects: Vec<StagedFile>,
    /// The version of that commit. It is stored because the note may be found on a later commit: one that drops a
    /// partition passes the note on.
    version: i64,
}

impl LakeLoader {
    /// Opens the stream's table. Also finishes the last load, if a crash came after its commit.
    pub async fn open(
        stream: &Arc<Stream>,
        windows: Vec<WindowTables>,
        lake: &Lake,
        rejects: &mut Writer,
        loads: &mut Loads,
    ) -> Result<Self> {
        let mut loader = Self { stream: Arc::clone(stream), rows: lake.writer(&stream.table).await?, windows };
        let note = loader.rows.log().note().await?.map(serde_json::from_value::<Note>).transpose()?;
        if let Some(note) = note.filter(|note| !loads.has(&note.load)) {
            loader.finish(note, rejects, loads).await?;
        }
        loader.rows.sweep_alone().await?;
        for window in &mut loader.windows {
            window.sweep().await?;
        }
        Ok(loader)
    }

    pub async fn store(
        &mut self,
        survey: &Survey,
        load: &mut Load,
        rejects: &mut Writer,
        loads: &mut Loads,
    ) -> Result<()> {
        let replaces = self.stream.table.replacing.contains(&load.origin.source);
        // A replacement takes an offset, so that the windows see that something has happened even if it has no rows.
        let mut rows =
            ChunkReader::new(&self.stream, survey, load, progress(&mut self.rows).await? + i64::from(replaces))?;
        let mut accepted = RowStager::default();
        let mut rejected = RowStager::default();
        while !load.is_done() {
            let chunk = rows.next(load)?;
            accepted.push(chunk.rows, &self.rows, load.is_done()).await?;
            rejected.push(chunk.rejects, rejects, load.is_done()).await?;
        }
        let note =
            Note { load: load.clone(), rejects: rejected.staged, version: self.rows.log().version().cast_signed() + 1 };
        let remove = self.rows.log().files().filter(|_| replaces).cloned().collect();
        let change =
            Commit { add: accepted.staged, remove, note: Some(serde_json::to_value(&note)?), ..Commit::default() };
        commit(&mut self.rows, change, rows.next_offset).await?;
        self.finish(note, rejects, loads).await
    }

    /// Commits the load's rejects, and records the load. Safe to repeat: the rejects table remembers the last version
    /// of the stream's table that it has the rejects of.
    async fn finish(&mut self, note: Note, rejects: &mut Writer, loads: &mut Loads) -> Result<()> {
        let version = note.version;
        if !note.rejects.is_empty() && progress(rejects).await? < version {
            commit(rejects, Commit { add: note.rejects, ..Commit::default() }, version).await?;
        }
        loads.record(&note.load).await
    }
}
