//! The lake's `tidemark.loads`, which is also how `run` knows a file that it has loaded before.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use tidemark_catalog::runs::Job;
use tidemark_config::{Finding, Pipeline};
use tidemark_delta::{Lake, Writer};
use tidemark_files::{EarlierLoad, Identity, Load, Origin};
use tidemark_schema::{Drops, Receipt, Status, Table};
use tidemark_types::{Timestamp, Value, View};

pub struct Loads {
    table: Writer,
    pub pipeline: String,
    ids: HashSet<String>,
    /// The pipeline's files that were taken, oldest first, by stream.
    taken: HashMap<String, Vec<Taken>>,
    /// The pipeline's loads that have ended, as `tidemark.runs` has them.
    pub runs: Vec<Job>,
    pub drifts: Vec<Finding>,
}

struct Taken {
    digest: String,
    arrived: Timestamp,
    receipt: Receipt,
}

impl Loads {
    pub async fn open(lake: &Lake, pipeline: &Pipeline) -> Result<Self> {
        let (table, (ids, taken, runs, drifts)) = (lake.writer(&pipeline.loads).await?, Default::default());
        let mut loads = Self { table, pipeline: pipeline.name.clone(), ids, taken, runs, drifts };
        loads.table.sweep_alone().await?;
        for file in loads.table.log().files().cloned().collect::<Vec<_>>() {
            loads.table.reader().batches(&file).await?.try_for_each(|rows| loads.remember(&rows?))?;
        }
        Ok(loads)
    }

    pub fn has(&self, load: &Load) -> bool {
        self.ids.contains(&load.receipt.load_id)
    }

    /// The receipt of an earlier load of the same content, unless that has been replaced or dropped since.
    pub fn earlier(&self, stream: &Table, drops: &Drops, origin: &Origin, force: bool) -> Option<&Receipt> {
        let identity = Identity::of(origin.source, stream, None, force);
        let all = self.taken.get(&stream.name)?;
        let known = match identity {
            Identity::Snapshot { .. } => &all[all.len().saturating_sub(1)..],
            _ => all,
        };
        let is_duplicated = |taken: &&Taken| {
            let is_dropped = drops.undoes_load(stream, taken.arrived);
            // The table of loads does not say which rules judged a load.
            identity.is_duplicate_of(&EarlierLoad { receipt: &taken.receipt, is_dropped, has_other_rules: false })
        };
        known.iter().filter(|taken| taken.digest == origin.digest).find(is_duplicated).map(|taken| &taken.receipt)
    }

    pub async fn record(&mut self, load: &Load) -> Result<()> {
        let row = [load.catalog_row(Timestamp::now())?];
        let commit = self.table.stage(&row).await?;
        self.table.commit(&commit).await?;
        self.remember(&row[0])
    }

    /// Ids grow with time, and rows are read in their order.
    fn remember(&mut self, rows: &RecordBatch) -> Result<()> {
        for row in 0..rows.num_rows() {
            let cell = |name| View::named(rows, name).map_or(Value::Null, |view| view.get(row));
            let text = |name| if let Value::Text(text) = cell(name) { Some(text.into_owned()) } else { None };
            let all = || Some((text("receipt")?, text("stream")?, text("digest")?, cell("ingested_at").instant()?));
            let (receipt, stream, digest, arrived) = all().context("tidemark.loads is damaged")?;
            let receipt: Receipt = serde_json::from_str(&receipt)?;
            self.ids.insert(receipt.load_id.clone());
            let Some(ended) = cell("ended_at").instant().filter(|_| text("pipeline").as_ref() == Some(&self.pipeline))
            else {
                continue;
            };
            let file = text("file_name").unwrap_or_default();
            self.drifts.extend(tidemark_models::drift(&self.pipeline, &stream, &file, &receipt, ended));
            let job = Job::done("load", &stream, file, arrived, receipt.accepted.cast_signed());
            self.runs.push(Job { id: receipt.load_id.clone(), ended, error: receipt.error.clone(), ..job });
            if receipt.status == Status::Loaded {
                self.taken.entry(stream).or_default().push(Taken { digest, arrived, receipt });
            }
        }
        Ok(())
    }
}
