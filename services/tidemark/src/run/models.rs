//! Runs one pass of the models and checks at the end of a run, and prints a report on each table.

use std::io::Write;

use anyhow::Result;
use tidemark_config::Pipeline;
use tidemark_models::{Learned, Models, StepReport, TableStatus};
use tidemark_types::counted;

use super::runs;
use crate::cli::ModelMemoryArg;
use crate::data_folder::DataFolder;
use crate::text::escape_controls;

/// Runs the pass, and returns whether it succeeded. The folder must be locked. `is_stdout_taken` is for `--json`, where
/// standard output holds only receipts: then only problems are printed, to standard error.
pub async fn models(
    pipeline: &Pipeline,
    data: &DataFolder,
    memory: &ModelMemoryArg,
    is_stdout_taken: bool,
) -> Result<bool> {
    if !Models::has_work(pipeline) {
        return Ok(true);
    }
    let settings = data.model_settings(memory.model_memory, &data.path.join("instances"))?;
    let lake = settings.lake.clone();
    let mut models = Models::new(&pipeline.products, settings);
    let mut pass = models.begin_pass().await;
    let mut jobs = Vec::new();
    let mut findings = Vec::new();
    let mut succeeded = true;
    while let Some(report) = pass.step(None).await {
        let has_failed = report.status.blocks_dependents() || report.undelivered.is_some();
        let text = describe(&report);
        if !is_stdout_taken {
            let _ = writeln!(std::io::stdout(), "{text}");
        } else if has_failed || has_warnings(&report) {
            eprintln!("{text}");
        }
        succeeded &= !has_failed;
        jobs.extend(report.runs);
        findings.extend(report.findings_to_record);
    }
    runs::record(&lake, &pipeline.loads, &pipeline.name, jobs).await?;
    runs::record_findings(&lake, &pipeline.loads, &pipeline.name, findings).await?;
    Ok(succeeded)
}

fn has_warnings(report: &StepReport) -> bool {
    let training_warns = report.learned.last().is_some_and(|learned| !learned.summary.warnings.is_empty());
    training_warns || report.current_findings.iter().any(|finding| !finding.passed)
}

fn describe(report: &StepReport) -> String {
    let product = &report.product;
    let checks = report.current_findings.len() as i64;
    let passed = report.current_findings.iter().filter(|finding| finding.passed).count();
    let status = match &report.status {
        TableStatus::Empty => "no rows have arrived yet".to_owned(),
        TableStatus::Current if product.model.is_some() => "up to date".to_owned(),
        TableStatus::Current => "checked".to_owned(),
        TableStatus::Published { rows } => report.learned.last().map_or_else(|| counted(*rows, "row"), scores),
        TableStatus::Refused => "not published; readers keep the last good version".to_owned(),
        TableStatus::Blocking => "blocked; the models that read it wait".to_owned(),
        TableStatus::Waiting(input) => format!("waits for {input}"),
        TableStatus::Superseded => "not computed, because another process has just published it; run again".to_owned(),
        TableStatus::Failed(error) => format!("failed: {error}"),
    };
    let checks_passed =
        if checks > 0 { format!("; {passed} of {} passed", counted(checks, "check")) } else { String::new() };
    let mut lines = vec![format!("{}: {status}{checks_passed}", product.table)];
    for finding in report.current_findings.iter().filter(|finding| !finding.passed) {
        let severity = if finding.blocks() { "blocking:" } else { "warning:" };
        lines.push(format!("  {severity} {}: {}", finding.name, finding.detail));
    }
    if let Some(learned) = report.learned.last() {
        lines.extend(learned.summary.warnings.iter().map(|warning| format!("  warning: {warning}")));
    }
    if let Some(error) = &report.undelivered {
        lines.push(format!("  {error}"));
    }
    Vec::from_iter(lines.iter().map(|line| escape_controls(line))).join("\n")
}

fn scores(Learned { version, summary }: &Learned) -> String {
    let shown = summary.scores.iter().map(|(name, score)| format!("{name} {}", (score * 1e4).round() / 1e4));
    format!("version {version}, with {}", Vec::from_iter(shown).join(", "))
}
