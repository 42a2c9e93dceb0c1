//! What a step has done, and how that gets into the catalog and to people.

use std::sync::Arc;

use serde_json::json;
use tidemark_catalog::checks;
use tidemark_catalog::notices::Outbox;
use tidemark_catalog::runs::Job;
use tidemark_config::{Event, Finding, OnFail, Product};
use tidemark_notify::{Detail, Digest};
use tidemark_postgres::{Client, PostgresError, Transaction};
use tidemark_types::Timestamp;

use crate::Learned;
use crate::verdict::Verdict;

pub struct Report {
    pub product: Arc<Product>,
    pub standing: Standing,
    /// What the table's checks say at present.
    pub findings: Vec<Finding>,
    /// For a model: when it was last published, and why a copy of it is behind.
    pub published_at: Option<Timestamp>,
    pub undelivered: Option<String>,
    /// These two are to be recorded. After a restart, some have been: they are known by their ids.
    pub runs: Vec<Job>,
    pub new_findings: Vec<Finding>,
    /// With the runs of a learner, the latest last.
    pub learned: Vec<Learned>,
    /// The ids of the failed runs that have no retry left.
    last_attempts: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    /// No rows have arrived yet.
    Empty,
    Current,
    Published {
        rows: i64,
    },
    /// A check has kept new rows out, and readers have the last good ones.
    Refused,
    /// A blocking check fails on the rows that readers have.
    Blocking,
    /// For that table.
    Waiting(String),
    Failed(String),
}

impl Standing {
    /// Whether the models that read the table have to wait.
    pub fn holds_others(&self) -> bool {
        !matches!(self, Self::Empty | Self::Current | Self::Published { .. })
    }
}

impl Report {
    pub(crate) fn new(product: &Arc<Product>) -> Self {
        let (product, standing) = (Arc::clone(product), Standing::Empty);
        let (findings, published_at, undelivered, runs, new_findings, learned, last_attempts) = Default::default();
        Self { product, standing, findings, published_at, undelivered, runs, new_findings, learned, last_attempts }
    }

    pub(crate) fn add(&mut self, verdict: &Verdict) {
        self.new_findings.extend(verdict.findings.iter().cloned());
        if let Some((run, Finding { name, detail, table, .. })) = verdict.refused.as_ref().zip(verdict.blocker()) {
            let error = Some(format!("not published, because the check {name} failed: {detail}"));
            self.runs.push(Job { error, ..run.job(table, None) });
        }
    }

    /// `is_last` is given the job's error.
    pub(crate) fn fail(&mut self, job: Job, is_last: impl FnOnce(String) -> bool) {
        if is_last(job.error.clone().unwrap_or_default()) {
            self.last_attempts.push(job.id.clone());
        }
        self.runs.push(job);
    }

    pub fn has_news(&self) -> bool {
        !self.runs.is_empty() || !self.new_findings.is_empty()
    }

    /// Messages are posted in the transaction that records what they are about, so none is made twice.
    pub async fn record(&self, client: &mut Client, outbox: Outbox<'_>) -> Result<(), PostgresError> {
        if !self.has_news() {
            return Ok(());
        }
        let (transaction, owner) = (client.transaction().await?, self.product.owner.as_deref());
        for job in &self.runs {
            if job.record(&transaction, outbox.pipeline).await? && self.last_attempts.contains(&job.id) {
                let (table, error) = (&self.product.table.name, job.error.clone().unwrap_or_default());
                let facts = json!({"table": table, "job": job.name, "error": error, "owner": owner});
                let detail =
                    Detail::new(&format!("Model failed: {table}"), [error].into_iter().chain(owned_by(owner)), facts);
                outbox.post(&transaction, &Digest::of(Event::ModelFailed, detail)).await?;
            }
        }
        for Learned { version, summary } in &self.learned {
            checks::record_scores(&transaction, &self.product.table, *version, &json!(summary.scores)).await?;
        }
        for finding in &self.new_findings {
            record_finding(&transaction, outbox, finding, owner).await?;
        }
        Ok(transaction.commit().await?)
    }
}

/// Returns false if it was there already.
pub async fn record_finding(
    transaction: &Transaction<'_>,
    outbox: Outbox<'_>,
    finding: &Finding,
    owner: Option<&str>,
) -> Result<bool, PostgresError> {
    let is_new = checks::record(transaction, outbox.pipeline, finding).await?;
    let Finding { table, name, on_fail, observed, detail, is_news, .. } = finding;
    if is_new && *is_news {
        let effect = (*on_fail == OnFail::Block).then(|| "It blocks: nothing is published from these rows.".to_owned());
        let lines = [detail.clone()].into_iter().chain(effect).chain(owned_by(owner));
        let facts = json!({"table": table, "check": name, "on_fail": on_fail, "observed": observed, "detail": detail, "owner": owner});
        let detail = Detail::new(&format!("Check failed: {name} on {table}"), lines, facts);
        outbox.post(transaction, &Digest::of(Event::CheckFailed, detail)).await?;
    }
    Ok(is_new)
}

fn owned_by(owner: Option<&str>) -> Option<String> {
    owner.map(|owner| format!("owner: {owner}"))
}
