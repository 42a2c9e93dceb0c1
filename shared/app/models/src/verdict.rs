//! What a table's checks last found. Losing it costs only the work of checking again.

use serde::{Deserialize, Serialize};
use tidemark_config::{Finding, Product};
use tidemark_delta::{Lake, LakeError, LooseFile};
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::snapshot::Snapshot;
use crate::{ModelError, Publication, digest};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Verdict {
    key: String,
    /// When it has to be reached anew although nothing has changed, as for `freshness`.
    pub expires: Option<Timestamp>,
    pub findings: Vec<Finding>,
    /// The run whose rows it kept out of the table.
    pub refused: Option<Publication>,
}

impl Verdict {
    pub fn new(key: String) -> Self {
        Self { key, expires: None, findings: Vec::new(), refused: None }
    }

    /// Of the checks, the rows that they are about, and the other tables that they read.
    pub fn key(product: &Product, content: &str, snapshot: &Snapshot) -> Result<String, ModelError> {
        let checks = format!("{:?}", product.expectations);
        let others = product.expectations.iter().flat_map(|it| &it.reads).filter(|name| **name != product.table.name);
        let others = others.map(|name| snapshot.get(name).map(|pin| pin.content.as_str()));
        Ok(digest([content, &checks].into_iter().chain(others.collect::<Result<Vec<_>, _>>()?)))
    }

    pub fn holds_for(&self, product: &Product, content: &str, snapshot: &Snapshot) -> Result<bool, ModelError> {
        Ok(self.key == Self::key(product, content, snapshot)? && self.expires.is_none_or(|at| at > Timestamp::now()))
    }

    pub fn blocker(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.blocks())
    }

    pub async fn load(lake: &Lake, table: &Table) -> Result<Option<Self>, LakeError> {
        Ok(file(lake, table)?.read().await?.and_then(|content| serde_json::from_slice(&content).ok()))
    }

    pub async fn save(&self, lake: &Lake, table: &Table) -> Result<(), LakeError> {
        file(lake, table)?.write(serde_json::json!(self).to_string().into()).await
    }
}

fn file(lake: &Lake, table: &Table) -> Result<LooseFile, LakeError> {
    lake.file(&format!("{}/{}/_checks.json", table.namespace, table.name))
}
