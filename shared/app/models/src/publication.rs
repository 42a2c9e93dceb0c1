//! The record of a model's run: what its rows were computed from. It is written to and read from the table's log.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemark_catalog::runs::Job;
use tidemark_config::{Model, Product};
use tidemark_delta::{LakeError, Log};
use tidemark_learn::TrainingSummary;
use tidemark_types::Timestamp;

use crate::snapshot::Snapshot;
use crate::{ModelError, digest};

/// One run of a model. It is stored as the *note* of the commit that has the rows, which is a JSON value in the
/// commit's own entry of the log, so the two cannot disagree.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publication {
    pub run_id: String,
    pub started: Timestamp,
    pub ended: Timestamp,
    pub rows: i64,
    /// The version of each input that was read. An input that had no rows yet has no version.
    pub inputs: BTreeMap<String, Option<u64>>,
    /// The version whose rows `tidemark restore` brought back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub learned: Option<Learned>,
    pub(crate) recipe: Recipe,
    /// When `tidemark rebuild` asked for another run. The rows are no newer for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) invalidated: Option<Timestamp>,
}

/// The outcome of training a classifier or a recommender.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Learned {
    /// The version of the table that first had this trained model.
    pub version: u64,
    pub summary: TrainingSummary,
}

/// The hashes of what a run depends on. The same recipe gives the same rows, unless the SQL is volatile.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recipe {
    /// A hash of the SQL, the columns, and a learner's settings.
    pub definition: String,
    /// A hash of the ids of the inputs' rows.
    #[serde(rename = "ingredients")]
    pub inputs_hash: String,
}

impl Recipe {
    pub fn of(product: &Product, model: &Model, snapshot: &Snapshot) -> Result<Self, ModelError> {
        let columns = Vec::from_iter(product.table.columns.iter().map(ToString::to_string));
        let work = format!("{:?}", model.work);
        let content_ids = product.inputs.iter().map(|name| snapshot.get(name).map(|pin| pin.content_id.as_str()));
        Ok(Self {
            definition: digest(columns.iter().chain([&model.sql, &work]).map(String::as_str)),
            inputs_hash: digest(content_ids.collect::<Result<Vec<_>, _>>()?),
        })
    }
}

impl Publication {
    /// Returns the table's latest publication. A learner's table can be loaded only if its rows are in the order in
    /// which they were written. So if another engine has rewritten its files, this returns `None`, and it is trained
    /// again.
    pub async fn latest(log: &Log) -> Result<Option<Self>, LakeError> {
        let is_intact = |publication: &Self| publication.learned.is_none() || !log.has_outside_files();
        Ok(Self::from_note(log.note().await?).filter(is_intact))
    }

    pub(crate) fn from_note(note: Option<serde_json::Value>) -> Option<Self> {
        serde_json::from_value(note?).ok()
    }

    /// Whether the run ended, or a new run was asked for, after `time`.
    pub(crate) fn is_after(&self, time: Timestamp) -> bool {
        self.ended > time || self.invalidated > Some(time)
    }

    pub(crate) fn note(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    /// Returns the run's row in `tidemark.runs`. There is no version if a check refused its rows.
    pub(crate) fn job(&self, table: &str, version: Option<u64>) -> Job {
        let (name, detail) = match self.restored {
            Some(earlier) => ("restore", format!("of version {earlier}")),
            None if self.learned.is_some() => ("train", String::new()),
            None => ("model", String::new()),
        };
        let id = self.run_id.clone();
        let inputs = Some(serde_json::json!(self.inputs));
        Job { id, ended: self.ended, version, inputs, ..Job::done(name, table, detail, self.started, self.rows) }
    }
}
