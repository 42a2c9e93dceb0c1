//! Loading files into a stream's table and its rejects.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{Int64Array, RecordBatch};
use serde::{Deserialize, Serialize};
use tidemark_lake::{Commit, Lake, Staged, Writer};
use tidemark_pipeline::Stream;
use tidemark_reader::{Input, Load, Options, Origin, ReadError, Receipt, Survey};
use uuid::Uuid;

use super::loads::Loads;
use super::{commit, progress};

const BYTES_PER_FILE: usize = 48 << 20;

pub struct StreamTables {
    pub stream: Arc<Stream>,
    rows: Writer,
    rejects: Writer,
}

/// What the commit of a load's rows says is still to be done.
#[derive(Serialize, Deserialize)]
struct Note {
    load: Load,
    rejects: Vec<Staged>,
}

/// Rows on their way into files.
#[derive(Default)]
struct Pending {
    batches: Vec<RecordBatch>,
    staged: Vec<Staged>,
}

impl Pending {
    async fn push(&mut self, rows: RecordBatch, table: &Writer, is_last: bool) -> Result<()> {
        self.batches.push(rows);
        if is_last || self.batches.iter().map(RecordBatch::get_array_memory_size).sum::<usize>() >= BYTES_PER_FILE {
            self.staged.extend(table.stage(&std::mem::take(&mut self.batches)).await?.add);
        }
        Ok(())
    }
}

impl StreamTables {
    /// Also finishes the last load, if a crash came after its commit.
    pub async fn open(lake: &Lake, stream: &Arc<Stream>, loads: &mut Loads) -> Result<Self> {
        let (rows, rejects) = (lake.writer(&stream.table).await?, lake.writer(&stream.rejects).await?);
        let mut tables = Self { stream: Arc::clone(stream), rows, rejects };
        let note = tables.rows.log().note().await?.map(serde_json::from_value::<Note>).transpose()?;
        if let Some(note) = note.filter(|note| !loads.has(&note.load)) {
            tables.finish(note, loads).await?;
        }
        tables.rows.sweep_alone().await?;
        tables.rejects.sweep_alone().await?;
        Ok(tables)
    }

    pub async fn load(
        &mut self,
        input: &Input,
        origin: Origin,
        options: &Options,
        lake: &Lake,
        loads: &mut Loads,
    ) -> Result<Receipt> {
        let mut load = Load::new(Uuid::now_v7(), &self.stream, origin);
        if self.stream.keeps_raw {
            let raw = lake.raw(&self.stream.table, load.origin.arrived, &load.receipt.load_id);
            raw.keep(load.origin.file_name.as_deref(), input.clone()).context("cannot keep the file in the lake")?;
        }
        match Survey::of(&self.stream, input, &load, options) {
            Ok(survey) => self.store(&survey, &mut load, loads).await?,
            Err(ReadError::Refused(refusal)) => {
                load.refuse(&refusal);
                loads.record(&load).await?;
            }
            Err(other) => return Err(other.into()),
        }
        Ok(load.receipt)
    }

    async fn store(&mut self, survey: &Survey, load: &mut Load, loads: &mut Loads) -> Result<()> {
        let (mut reader, replaces) = (survey.reader()?, self.stream.table.replacing.contains(&load.origin.source));
        // A replacement takes an offset, so that the windows see that something has happened even if it has no rows.
        let mut next_offset = progress(&mut self.rows).await? + i64::from(replaces);
        let (mut rows, mut rejects) = (Pending::default(), Pending::default());
        while !load.is_done() {
            let chunk = reader.next_chunk(load)?;
            load.absorb(&chunk, survey);
            let partitions = tidemark_codec::partitions(&self.stream.table, &chunk.rows)?;
            let offsets = next_offset..next_offset + partitions.len() as i64;
            next_offset = offsets.end;
            let partitions = Int64Array::from_iter_values(partitions.into_iter().map(i64::from));
            let placed =
                self.stream.table.with_positions(&chunk.rows, partitions, Int64Array::from_iter_values(offsets))?;
            rows.push(placed, &self.rows, load.is_done()).await?;
            rejects.push(chunk.rejects, &self.rejects, load.is_done()).await?;
        }
        let note = Note { load: load.clone(), rejects: rejects.staged };
        let remove = self.rows.log().files().filter(|_| replaces).cloned().collect();
        let change = Commit { add: rows.staged, remove, note: Some(serde_json::to_value(&note)?), ..Commit::default() };
        commit(&mut self.rows, change, next_offset).await?;
        self.finish(note, loads).await
    }

    /// Safe to repeat: the rejects table remembers the last version of the stream's table that it has the rejects of.
    async fn finish(&mut self, note: Note, loads: &mut Loads) -> Result<()> {
        let version = self.rows.log().version().cast_signed();
        if !note.rejects.is_empty() && progress(&mut self.rejects).await? < version {
            commit(&mut self.rejects, Commit { add: note.rejects, ..Commit::default() }, version).await?;
        }
        loads.record(&note.load).await
    }
}
