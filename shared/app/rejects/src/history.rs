//! Takes a stream's loads, from the lake or their topic, and tells which loads' rejects have been superseded.

use std::collections::{HashMap, HashSet};

use tidemark_kafka::Cluster;
use tidemark_schema::{LoadSource, Table};

use crate::{Rejects, Result, each_row};

const COLUMNS: [&str; 6] = ["load_id", "pipeline", "stream", "status", "source", "digest"];

/// What a stream's loads say about its rejects. A load is *superseded* once its file has been loaded again or, under
/// `load: replace`, once any later file has been. The rejects of a superseded load are closed.
#[derive(Default)]
pub struct LoadHistory {
    /// The id of each file's last load, by the file's digest. All files under `load: replace` share the empty key,
    /// since each supersedes the one before it.
    latest: HashMap<String, String>,
    /// The ids of the loads whose file has been loaded again since, or replaced.
    superseded: HashSet<String>,
    /// Whether retention has removed the oldest loads from the topic.
    is_trimmed: bool,
    /// The first load that the topic still has.
    oldest: Option<String>,
    /// The load id of the latest replay, or empty if there has been none.
    pub(crate) last_replay: String,
}

impl LoadHistory {
    pub(crate) fn in_lake(rejects: &Rejects<'_>) -> Result<Self> {
        let mut history = Self::default();
        let sql = format!("SELECT {} FROM {} ORDER BY load_id", COLUMNS.join(", "), rejects.pipeline.loads.sql_name());
        rejects.query(&sql, |load| history.add(&rejects.stream.table, load))?;
        Ok(history)
    }

    pub fn in_topic(rejects: &Rejects<'_>, cluster: &Cluster) -> Result<Self> {
        let loads = &rejects.pipeline.loads;
        let extents = cluster.extents(&loads.topic.name)?;
        let mut history = Self { is_trimmed: extents.iter().any(|extent| extent.start > 0), ..Self::default() };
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

    /// Whether a load is older than all that the topic of loads still has, so that it may have been superseded unseen.
    /// Load ids sort by their time and have one length, so a reject's id, `LOAD:LINE`, may be given for its `LOAD`.
    pub(crate) fn has_forgotten(&self, load_id: &str) -> bool {
        self.is_trimmed && self.oldest.as_ref().is_none_or(|oldest| load_id < oldest.as_str())
    }

    /// Adds a load, which has the values of [`COLUMNS`].
    fn add(&mut self, table: &Table, load: [&str; 6]) -> Result<()> {
        let [id, pipeline, stream, status, source, digest] = load;
        self.oldest.get_or_insert_with(|| id.to_owned());
        let is_other_stream = [pipeline, stream] != [&table.namespace, &table.name];
        if is_other_stream || status == "refused" {
            return Ok(());
        }
        // The key in `latest`. Loads that replace each other share the empty one.
        let file = match serde_json::from_value(source.into())? {
            LoadSource::Replay => {
                id.clone_into(&mut self.last_replay);
                return Ok(());
            }
            source if table.replacing.contains(&source) => "",
            source if source.brings_files() => digest,
            _ => return Ok(()),
        };
        if let Some(earlier) = self.latest.insert(file.to_owned(), id.to_owned())
            && earlier != id
        {
            self.superseded.insert(earlier);
        }
        Ok(())
    }
}
