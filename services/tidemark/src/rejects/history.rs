//! What a stream's loads say about its rejects.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use tidemark_kafka::Cluster;
use tidemark_pipeline::{Source, Table};

use super::{Rejects, each_row};

const COLUMNS: [&str; 6] = ["load_id", "pipeline", "stream", "status", "source", "digest"];

#[derive(Default)]
pub(super) struct History {
    /// The last load of each file, by its digest. All that replace each other count as one file.
    latest: HashMap<String, String>,
    superseded: HashSet<String>,
    pub last_replay: String,
}

impl History {
    pub fn in_lake(rejects: &Rejects<'_>) -> Result<Self> {
        let mut history = Self::default();
        let sql = format!("SELECT {} FROM {} ORDER BY load_id", COLUMNS.join(", "), rejects.pipeline.loads.sql_name());
        rejects.query(&sql, |load| history.add(&rejects.stream.table, load))?;
        Ok(history)
    }

    pub fn in_topic(rejects: &Rejects<'_>, cluster: &Cluster) -> Result<Self> {
        let (mut history, loads) = (Self::default(), &rejects.pipeline.loads);
        cluster.read_rows(loads, &cluster.extents(&loads.topic.name)?, |decoded| {
            let columns: Vec<_> =
                COLUMNS.iter().filter_map(|name| decoded.rows.batch.column_by_name(name).cloned()).collect();
            each_row(&columns, &mut |load| history.add(&rejects.stream.table, load))
        })?;
        Ok(history)
    }

    /// Whether a load's file has been loaded again since, or replaced, so that its rejects no longer stand.
    pub fn is_superseded(&self, load_id: &str) -> bool {
        self.superseded.contains(load_id)
    }

    fn add(&mut self, table: &Table, [id, pipeline, stream, status, source, digest]: [&str; 6]) -> Result<()> {
        if [pipeline, stream] != [&table.namespace, &table.name] || status == "refused" {
            return Ok(());
        }
        let file = match serde_json::from_value(source.into())? {
            Source::Replay => {
                id.clone_into(&mut self.last_replay);
                return Ok(());
            }
            source if table.replacing.contains(&source) => "",
            source if source.brings_files() => digest,
            _ => return Ok(()),
        };
        self.superseded.extend(self.latest.insert(file.to_owned(), id.to_owned()).filter(|earlier| earlier != id));
        Ok(())
    }
}
