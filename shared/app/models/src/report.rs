//! The outcome of one table's step, which is recorded in the catalog and posted as notifications.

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

pub struct StepReport {
    pub product: Arc<Product>,
    pub standing: TableStatus,
    /// What the table's checks say at present.
    pub findings: Vec<Finding>,
    /// For a model: when it was last published.
    pub published_at: Option<Timestamp>,
    /// For a model: why an export or its copy in Postgres is behind.
    pub undelivered: Option<String>,
    /// The runs to record. After a restart, some are already recorded, and are recognised by their ids.
    pub runs: Vec<Job>,
    /// The findings to record, which are also recognised by their ids.
    pub new_findings: Vec<Finding>,
    /// What a learner's runs have learned, the latest last.
    pub learned: Vec<Learned>,
    /// The ids of the failed runs that have no retry left.
    last_attempts: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableStatus {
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
    /// The model waits for the named table.
    Waiting(String),
    /// Another process published the model after this pass took its snapshot, so the model is left to the next pass.
    Superseded,
    Failed(String),
}

impl TableStatus {
    /// Whether the models that read the table have to wait.
    pub fn blocks_dependents(&self) -> bool {
        !matches!(self, Self::Empty | Self::Current | Self::Published { .. })
    }
}

impl StepReport {
    pub(crate) fn new(product: &Arc<Product>) -> Self {
        Self {
            product: Arc::clone(product),
            standing: TableStatus::Empty,
            findings: Vec::new(),
            published_at: None,
            undelivered: None,
            runs: Vec::new(),
            new_findings: Vec::new(),
            learned: Vec::new(),
            last_attempts: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, verdict: &Verdict) {
        self.new_findings.extend(verdict.findings.iter().cloned());
        if let Some(run) = &verdict.refused
            && let Some(Finding { name, detail, table, .. }) = verdict.blocker()
        {
            let error = Some(format!("not published, because the check {name} failed: {detail}"));
            self.runs.push(Job { error, ..run.job(table, None) });
        }
    }

    /// Adds a failed job. `is_last` is given the job's error, and returns whether the retries are now used up.
    pub(crate) fn fail(&mut self, job: Job, is_last: impl FnOnce(String) -> bool) {
        if is_last(job.error.clone().unwrap_or_default()) {
            self.last_attempts.push(job.id.clone());
        }
        self.runs.push(job);
    }

    /// Whether there is anything to record.
    pub fn has_records(&self) -> bool {
        !self.runs.is_empty() || !self.new_findings.is_empty()
    }

    /// Records the runs, scores and findings. Notifications are posted in the same transaction, so none is made twice.
    pub async fn record(&self, client: &mut Client, outbox: Outbox<'_>) -> Result<(), PostgresError> {
        if !self.has_records() {
            return Ok(());
        }
        let transaction = client.transaction().await?;
        let owner = self.product.owner.as_deref();
        for job in &self.runs {
            let is_new = job.record(&transaction, outbox.pipeline).await?;
            if is_new && self.last_attempts.contains(&job.id) {
                let table = &self.product.table.name;
                let error = job.error.clone().unwrap_or_default();
                let facts = json!({"table": table, "job": job.name, "error": error, "owner": owner});
                let lines = [error].into_iter().chain(owner_line(owner));
                let detail = Detail::new(&format!("Model failed: {table}"), lines, facts);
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

/// Records a finding, and posts a notification if its check has just begun to fail. Returns false if the finding was
/// already recorded.
pub async fn record_finding(
    transaction: &Transaction<'_>,
    outbox: Outbox<'_>,
    finding: &Finding,
    owner: Option<&str>,
) -> Result<bool, PostgresError> {
    let is_new = checks::record(transaction, outbox.pipeline, finding).await?;
    let Finding { table, name, on_fail, observed, detail, is_news, .. } = finding;
    if is_new && *is_news {
        let mut lines = vec![detail.clone()];
        if *on_fail == OnFail::Block {
            lines.push(blocking_line(finding.version).to_owned());
        }
        lines.extend(owner_line(owner));
        let facts = json!({
            "table": table,
            "check": name,
            "on_fail": on_fail,
            "observed": observed,
            "detail": detail,
            "owner": owner,
        });
        let detail = Detail::new(&format!("Check failed: {name} on {table}"), lines, facts);
        outbox.post(transaction, &Digest::of(Event::CheckFailed, detail)).await?;
    }
    Ok(is_new)
}

/// Says what a failed blocking check does. `version` is that of the checked rows, and `None` if they were not published.
fn blocking_line(version: Option<u64>) -> &'static str {
    match version {
        None => "It blocks: nothing is published from these rows.",
        Some(_) => "It blocks: the rows stay in the table, and the models that read it wait.",
    }
}

fn owner_line(owner: Option<&str>) -> Option<String> {
    owner.map(|owner| format!("owner: {owner}"))
}

#[cfg(test)]
mod tests {
    use super::blocking_line;

    #[test]
    fn only_rows_that_were_kept_out_of_their_table_are_called_unpublished() {
        assert!(blocking_line(None).contains("nothing is published"));
        assert!(blocking_line(Some(3)).contains("the rows stay in the table"));
    }
}
