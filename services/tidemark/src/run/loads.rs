//! Reads and appends to the lake's `tidemark.loads`, which is also how `run` knows a file that it has loaded before.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use tidemark_catalog::runs::Job;
use tidemark_config::{Finding, Pipeline};
use tidemark_delta::{Lake, Writer};
use tidemark_files::{EarlierLoad, Load, LoadIdentity, Origin};
use tidemark_schema::{Drops, Receipt, Status, Table};
use tidemark_types::{ColumnView, Timestamp, Value};

pub struct Loads {
    table: Writer,
    pub pipeline: String,
    /// The ids of all recorded loads, of any pipeline.
    ids: HashSet<String>,
    /// The pipeline's files that were loaded, oldest first, by stream.
    loaded_files: HashMap<String, Vec<LoadedFile>>,
    /// The pipeline's loads that have ended, each as a job to be recorded in `tidemark.runs`.
    pub runs: Vec<Job>,
    /// The findings about loads whose columns differed from their stream's.
    pub drifts: Vec<Finding>,
}

struct LoadedFile {
    digest: String,
    arrived: Timestamp,
    receipt: Receipt,
}

impl Loads {
    pub async fn open(lake: &Lake, pipeline: &Pipeline) -> Result<Self> {
        let mut loads = Self {
            table: lake.writer(&pipeline.loads).await?,
            pipeline: pipeline.name.clone(),
            ids: HashSet::new(),
            loaded_files: HashMap::new(),
            runs: Vec::new(),
            drifts: Vec::new(),
        };
        loads.table.sweep_alone().await?;
        for file in loads.table.log().files().cloned().collect::<Vec<_>>() {
            loads.table.reader().batches(&file).await?.try_for_each(|rows| loads.remember(&rows?))?;
        }
        Ok(loads)
    }

    pub fn has(&self, load: &Load) -> bool {
        self.ids.contains(&load.receipt.load_id)
    }

    /// The receipt of an earlier load of the same content, unless its rows have been replaced or dropped since. With
    /// `force`, no file counts as loaded before.
    pub fn earlier(&self, stream: &Table, drops: &Drops, origin: &Origin, force: bool) -> Option<&Receipt> {
        let identity = LoadIdentity::of(origin.source, stream, None, force);
        let files = self.loaded_files.get(&stream.name)?;
        // Under `load: replace` the stream has only the latest file's rows, so only that file can be repeated.
        let candidates = match identity {
            LoadIdentity::Snapshot { .. } => &files[files.len().saturating_sub(1)..],
            _ => files,
        };
        let is_duplicated = |file: &&LoadedFile| {
            let is_dropped = drops.undoes_load(stream, file.arrived);
            // `tidemark.loads` does not record a load's rules, so they are taken to be unchanged.
            let earlier = EarlierLoad { receipt: &file.receipt, is_dropped, has_other_rules: false };
            identity.is_duplicate_of(&earlier)
        };
        let mut same_content = candidates.iter().filter(|file| file.digest == origin.digest);
        same_content.find(is_duplicated).map(|file| &file.receipt)
    }

    pub async fn record(&mut self, load: &Load) -> Result<()> {
        let row = [load.catalog_row(Timestamp::now())?];
        let commit = self.table.stage(&row).await?;
        self.table.commit(&commit).await?;
        self.remember(&row[0])
    }

    /// Adds rows of `tidemark.loads` to what is held in memory. `loaded_files` ends up oldest first, because load ids
    /// grow with time and rows are read in the order of their ids.
    fn remember(&mut self, rows: &RecordBatch) -> Result<()> {
        for row in 0..rows.num_rows() {
            let cell = |name| ColumnView::named(rows, name).map_or(Value::Null, |view| view.get(row));
            let text = |name| if let Value::Text(text) = cell(name) { Some(text.into_owned()) } else { None };
            let required =
                || Some((text("receipt")?, text("stream")?, text("digest")?, cell("ingested_at").instant()?));
            let (receipt, stream, digest, arrived) = required().context("tidemark.loads is damaged")?;
            let receipt: Receipt = serde_json::from_str(&receipt)?;
            self.ids.insert(receipt.load_id.clone());
            if text("pipeline").as_ref() != Some(&self.pipeline) {
                continue;
            }
            let Some(ended) = cell("ended_at").instant() else { continue };
            let file = text("file_name").unwrap_or_default();
            self.drifts.extend(tidemark_models::drift(&self.pipeline, &stream, &file, &receipt, ended));
            let job = Job::done("load", &stream, file, arrived, receipt.accepted.cast_signed());
            self.runs.push(Job { id: receipt.load_id.clone(), ended, error: receipt.error.clone(), ..job });
            if receipt.status == Status::Loaded {
                self.loaded_files.entry(stream).or_default().push(LoadedFile { digest, arrived, receipt });
            }
        }
        Ok(())
    }
}
