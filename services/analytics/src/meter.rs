//! Turns the reports of models and checks into metrics, log lines and warnings.

use std::collections::HashMap;

use tidemark_models::{StepReport, TableStatus};
use tidemark_telemetry::metrics::{self, Gauges};
use tracing::{debug, warn};

#[derive(Default)]
pub(crate) struct ReportMetrics {
    /// By model: whether it is up, and when it was last published.
    models: HashMap<String, Gauges<2>>,
    /// By table and check: whether it has passed, and the value that it observed.
    checks: HashMap<(String, String), Gauges<2>>,
}

impl ReportMetrics {
    /// Updates the metrics, and returns a warning if something is wrong with the table. `/readyz` shows the warning to
    /// anybody, so it quotes no data.
    pub fn record(&mut self, report: &StepReport) -> Option<String> {
        let table = &report.product.table;
        let pipeline = table.namespace.as_str();
        let name = table.name.as_str();
        let flag = |is_up: bool| Some(f64::from(u8::from(is_up)));
        if report.product.model.is_some() {
            let gauges = || Gauges::new([&metrics::MODEL_UP, &metrics::MODEL_PUBLISHED], &[pipeline, name]);
            let is_up = !report.status.blocks_dependents() && report.undelivered.is_none();
            let published = report.published_at.map(|at| at.seconds());
            self.models.entry(name.to_owned()).or_insert_with(gauges).set([flag(is_up), published]);
        }
        for finding in &report.current_findings {
            let labels = [pipeline, name, &finding.name, finding.on_fail.as_str()];
            let gauges = || Gauges::new([&metrics::CHECK_UP, &metrics::CHECK_OBSERVED], &labels);
            let gauges = self.checks.entry((name.to_owned(), finding.name.clone())).or_insert_with(gauges);
            gauges.set([flag(finding.passed), finding.observed]);
        }
        for error in report.runs.iter().filter_map(|run| run.error.as_ref()) {
            warn!(%table, error, "a run has failed");
        }
        for warning in report.learned.iter().flat_map(|learned| &learned.summary.warnings) {
            warn!(%table, "{warning}");
        }
        if let TableStatus::Published { rows } = report.status {
            debug!(%table, rows, "published");
        }
        readiness_warning(report)
    }
}

fn readiness_warning(report: &StepReport) -> Option<String> {
    let table = &report.product.table;
    let blocker = report.current_findings.iter().find(|finding| finding.blocks());
    match (&report.status, blocker) {
        (TableStatus::Failed(_), _) => Some(format!("{table} has failed; tidemark.runs says why")),
        (TableStatus::Waiting(input), _) => Some(format!("{table} waits for {input}")),
        (TableStatus::Superseded, _) => Some(format!("{table} has just been published by another process")),
        (_, Some(blocker)) => Some(format!("{table} is blocked by the check {}", blocker.name)),
        _ if report.undelivered.is_some() => Some(format!("a copy of {table} is behind; tidemark.runs says why")),
        _ => None,
    }
}
