//! A *verdict* is the latest results of all of a table's checks. It is stored in `_checks.json`, beside the table's
//! Delta log. If that file is lost, the checks merely run again.

use serde::{Deserialize, Serialize};
use tidemark_config::{Finding, Product};
use tidemark_delta::{Lake, LakeError, LooseFile};
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::snapshot::Snapshot;
use crate::{ModelError, Publication, digest};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Verdict {
    /// Identifies what was checked: see [`Verdict::key`].
    key: String,
    /// When the checks must run again although nothing has changed, as for `freshness`.
    pub expires: Option<Timestamp>,
    pub findings: Vec<Finding>,
    /// The run whose rows a blocking check kept out of the table.
    pub refused: Option<Publication>,
}

impl Verdict {
    pub fn new(key: String) -> Self {
        Self { key, expires: None, findings: Vec::new(), refused: None }
    }

    /// Returns a hash of the checks, the rows that they are about, and the other tables that they read.
    pub fn key(product: &Product, content_id: &str, snapshot: &Snapshot) -> Result<String, ModelError> {
        let checks = format!("{:?}", product.expectations);
        let mut parts = vec![content_id, checks.as_str()];
        for name in product.expectations.iter().flat_map(|expectation| &expectation.reads) {
            if *name != product.table.name {
                parts.push(snapshot.get(name)?.content_id.as_str());
            }
        }
        Ok(digest(parts))
    }

    /// Whether the verdict is about these checks and rows, and has not expired.
    pub fn is_valid_for(&self, product: &Product, content_id: &str, snapshot: &Snapshot) -> Result<bool, ModelError> {
        let has_same_key = self.key == Self::key(product, content_id, snapshot)?;
        Ok(has_same_key && self.expires.is_none_or(|at| at > Timestamp::now()))
    }

    /// The first blocking check that has failed.
    pub fn blocker(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.blocks())
    }

    pub async fn load(lake: &Lake, table: &Table) -> Result<Option<Self>, LakeError> {
        let stored = file(lake, table)?.read().await?;
        Ok(stored.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    pub async fn save(&self, lake: &Lake, table: &Table) -> Result<(), LakeError> {
        file(lake, table)?.write(serde_json::json!(self).to_string().into()).await
    }
}

fn file(lake: &Lake, table: &Table) -> Result<LooseFile, LakeError> {
    lake.file(&format!("{}/{}/_checks.json", table.namespace, table.name))
}
