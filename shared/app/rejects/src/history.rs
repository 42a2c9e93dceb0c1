//! What a stream's loads say about its rejects.

use std::collections::{HashMap, HashSet};

use tidemark_kafka::Cluster;
use tidemark_schema::{LoadSource, Table};

use crate::{Rejects, Result, each_row};

const COLUMNS: [&str; 6] = ["load_id", "pipeline", "stream", "status", "source", "digest"];

#[derive(Default)]
pub struct History {
    /// The last load of each file, by its digest. All that replace each other count as one file.
    latest: HashMap<String, String>,
    superseded: HashSet<String>,
    /// Whether the topic has dropped its oldest loads, and the first that it still has.
    is_cut: bool,
    oldest: Option<String>,
    pub(crate) last_replay: String,
}

impl History {
    pub(crate) fn in_lake(rejects: &Rejects<'_>) -> Result<Self> {
        let mut history = Self::default();
        let sql = format!("SELECT {} FROM {} ORDER BY load_id", COLUMNS.join(", "), rejects.pipeline.loads.sql_name());
        rejects.query(&sql, |load| history.add(&rejects.stream.table, load))?;
        Ok(history)
    }

    pub fn in_topic(rejects: &Rejects<'_>, cluster: &Cluster) -> Result<Self> {
        let loads = &rejects.pipeline.loads;
        let extents = cluster.extents(&loads.topic.name)?;
        let mut history = Self { is_cut: extents.iter().any(|extent| extent.start > 0), ..Self::default() };
        cluster.read_rows(loads, &extents, |decoded| {
            let columns: Vec<_> =
                COLUMNS.iter().filter_map(|name| decoded.rows.batch.column_by_name(name).cloned()).collect();
            each_row(&columns, &mut |load| history.add(&rejects.stream.table, load))
        })?;
        Ok(history)
    }

    /// Whether a load's file has been loaded again since, or replaced, so that its rejects no longer stand.
    pub(crate) fn is_superseded(&self, load_id: &str) -> bool {
        self.superseded.contains(load_id)
    }

    /// Whether a load is too old to tell that. Ids sort by their time.
    pub(crate) fn has_forgotten(&self, load_id: &str) -> bool {
        self.is_cut && self.oldest.as_ref().is_none_or(|oldest| load_id < oldest.as_str())
    }

    fn add(&mut self, table: &Table, [id, pipeline, stream, status, source, digest]: [&str; 6]) -> Result<()> {
        self.oldest.get_or_insert_with(|| id.to_owned());
        if [pipeline, stream] != [&table.namespace, &table.name] || status == "refused" {
            return Ok(());
        }
        let file = match serde_json::from_value(source.into())? {
            LoadSource::Replay => {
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
