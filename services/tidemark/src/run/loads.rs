//! The lake's `tidemark.loads`, which is also how `run` knows a file that it has loaded before.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use tidemark_lake::{Lake, Writer};
use tidemark_pipeline::{Pipeline, Source, Table};
use tidemark_reader::{Load, Origin, Receipt, Status};

pub struct Loads {
    table: Writer,
    ids: HashSet<String>,
    /// The first receipt of each content that was taken, by pipeline, stream and digest.
    taken: HashMap<[String; 3], Receipt>,
    /// The digest and receipt of the last file that was taken, by pipeline and stream.
    last: HashMap<[String; 2], (String, Receipt)>,
}

impl Loads {
    pub async fn open(lake: &Lake, pipeline: &Pipeline) -> Result<Self> {
        let mut loads = Self {
            table: lake.writer(&pipeline.loads).await?,
            ids: HashSet::new(),
            taken: HashMap::new(),
            last: HashMap::new(),
        };
        loads.table.sweep_alone().await?;
        for file in loads.table.log().files().cloned().collect::<Vec<_>>() {
            loads.table.read(&file).await?.iter().try_for_each(|rows| loads.remember(rows))?;
        }
        Ok(loads)
    }

    pub fn has(&self, load: &Load) -> bool {
        self.ids.contains(&load.receipt.load_id)
    }

    /// The receipt of an earlier load of the same content, unless another has replaced it since.
    pub fn earlier(&self, stream: &Table, origin: &Origin) -> Option<&Receipt> {
        match origin.source {
            Source::File if stream.replacing.is_empty() => {
                self.taken.get(&[&stream.namespace, &stream.name, &origin.digest].map(String::clone))
            }
            Source::File => {
                let last = self.last.get(&[&stream.namespace, &stream.name].map(String::clone));
                last.filter(|(digest, _)| *digest == origin.digest).map(|(_, receipt)| receipt)
            }
            _ => None,
        }
    }

    pub async fn record(&mut self, load: &Load) -> Result<()> {
        let row = [load.catalog_row()?];
        let commit = self.table.stage(&row).await?;
        self.table.commit(&commit).await?;
        self.remember(&row[0])
    }

    fn remember(&mut self, rows: &RecordBatch) -> Result<()> {
        let column = |name| {
            rows.column_by_name(name)
                .and_then(|column| column.as_string_opt::<i32>())
                .context("tidemark.loads is damaged")
        };
        let (identity, receipts) = ([column("pipeline")?, column("stream")?, column("digest")?], column("receipt")?);
        for row in 0..rows.num_rows() {
            let receipt: Receipt = serde_json::from_str(receipts.value(row))?;
            self.ids.insert(receipt.load_id.clone());
            if receipt.status == Status::Loaded {
                let [pipeline, stream, digest] = identity.map(|column| column.value(row).to_owned());
                // Ids grow with time, and rows are read in their order.
                self.last.insert([pipeline.clone(), stream.clone()], (digest.clone(), receipt.clone()));
                self.taken.entry([pipeline, stream, digest]).or_insert(receipt);
            }
        }
        Ok(())
    }
}
