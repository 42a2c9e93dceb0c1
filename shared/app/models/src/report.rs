//! The report of a *step*, which is one table's turn in a [pass](crate::Pass): its model is computed if it is due, its
//! checks are run, and its copies are updated. The report is recorded in the catalog and posted as notifications.
//!
//! A *run* is one attempt to compute a model, or a failed attempt to check or copy a table. Users find it in
//! `tidemark.runs`. Its type is the catalog's [`Job`], which maintenance tasks use too.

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
    pub status: TableStatus,
    /// The latest result of each of the table's checks, even if it is from an earlier step.
    pub current_findings: Vec<Finding>,
    /// For a model: when it was last published.
    pub published_at: Option<Timestamp>,
    /// For a model: why an export or its copy in Postgres is behind.
    pub undelivered: Option<String>,
    /// The runs to record. After a restart, some are already recorded, and are recognised by their ids.
    pub runs: Vec<Job>,
    /// The results of the checks that ran in this step. After a restart the stored results are included, which may be
    /// recorded already, and are recognised by their ids.
    pub findings_to_record: Vec<Finding>,
    /// For a classifier or a recommender: the summary of each training among `runs`, the latest last.
    pub learned: Vec<Learned>,
    /// The ids of the failed runs that used up the last retry. Only these cause a notification.
    exhausted_run_ids: Vec<String>,
}

/// The state in which a step has left its table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableStatus {
    /// No rows have arrived yet.
    Empty,
    /// The step published nothing, because no run was due or the table is not a model. No blocking check fails.
    Current,
    /// The step computed the model and published its new rows.
    Published { rows: i64 },
    /// A blocking check has kept the model's new rows out, and readers have the last good ones.
    Refused,
    /// A blocking check fails on rows that are already in the table. They stay there.
    Blocking,
    /// The model was not computed, because the named input [blocks its dependents](Self::blocks_dependents).
    Waiting(String),
    /// Another process published the model after this pass took its snapshot, so the model is left to the next pass.
    Superseded,
    /// The latest attempt to compute or check the table ended in this error.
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
            status: TableStatus::Empty,
            current_findings: Vec::new(),
            published_at: None,
            undelivered: None,
            runs: Vec::new(),
            findings_to_record: Vec::new(),
            learned: Vec::new(),
            exhausted_run_ids: Vec::new(),
        }
    }

    /// Adds the verdict's findings for recording. If they kept a run's rows out, that run is added as a failed one.
    pub(crate) fn add_verdict(&mut self, verdict: &Verdict) {
        self.findings_to_record.extend(verdict.findings.iter().cloned());
        if let Some(run) = &verdict.refused
            && let Some(Finding { name, detail, table, .. }) = verdict.blocker()
        {
            let error = Some(format!("not published, because the check {name} failed: {detail}"));
            self.runs.push(Job { error, ..run.job(table, None) });
        }
    }

    /// Adds a failed run. `was_last_retry` is whether it has used up the retries, which is when the failure is
    /// notified.
    pub(crate) fn add_failed_run(&mut self, run: Job, was_last_retry: bool) {
        if was_last_retry {
            self.exhausted_run_ids.push(run.id.clone());
        }
        self.runs.push(run);
    }

    /// Whether there is anything to record.
    pub fn has_records(&self) -> bool {
        !self.runs.is_empty() || !self.findings_to_record.is_empty()
    }

    /// Records the runs, scores and findings. Notifications are posted in the same transaction, so none is made twice.
    pub async fn record(&self, client: &mut Client, outbox: Outbox<'_>) -> Result<(), PostgresError> {
        if !self.has_records() {
            return Ok(());
        }
        let transaction = client.transaction().await?;
        let owner = self.product.owner.as_deref();
        for run in &self.runs {
            let was_inserted = run.record(&transaction, outbox.pipeline).await?;
            if was_inserted && self.exhausted_run_ids.contains(&run.id) {
                let table = &self.product.table.name;
                let error = run.error.clone().unwrap_or_default();
                let facts = json!({"table": table, "job": run.name, "error": error, "owner": owner});
                let lines = [error].into_iter().chain(owner_line(owner));
                let detail = Detail::new(&format!("Model failed: {table}"), lines, facts);
                outbox.post(&transaction, &Digest::of(Event::ModelFailed, detail)).await?;
            }
        }
        for Learned { version, summary } in &self.learned {
            checks::record_scores(&transaction, &self.product.table, *version, &json!(summary.scores)).await?;
        }
        for finding in &self.findings_to_record {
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
    let was_inserted = checks::record(transaction, outbox.pipeline, finding).await?;
    let Finding { table, name, on_fail, observed, detail, is_newly_failing, .. } = finding;
    // A finding that was already in the catalog has been notified, in the transaction that recorded it.
    if was_inserted && *is_newly_failing {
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
    Ok(was_inserted)
}

/// Says what a failed blocking check does. `version` is that of the checked rows, and `None` if they were not
/// published.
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
