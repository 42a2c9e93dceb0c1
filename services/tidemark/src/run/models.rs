//! One round of the models and checks, at the end of a run.

use std::io::Write;

use anyhow::Result;
use tidemark_config::Pipeline;
use tidemark_models::{Learned, Models, Report, Standing};
use tidemark_types::counted;

use super::runs;
use crate::cli::ModelMemoryArg;
use crate::data_folder::DataFolder;
use crate::text::inert;

/// The folder must be locked. Returns whether all is well. If standard output is taken, troubles go to standard error.
pub async fn models(
    pipeline: &Pipeline,
    data: &DataFolder,
    memory: &ModelMemoryArg,
    is_stdout_taken: bool,
) -> Result<bool> {
    if !Models::are_in(pipeline) {
        return Ok(true);
    }
    let settings = data.model_settings(memory.model_memory, &data.path.join("instances"))?;
    let (lake, mut models) = (settings.lake.clone(), Models::new(&pipeline.products, settings));
    let (mut round, mut jobs, mut findings, mut is_well) = (models.round().await, Vec::new(), Vec::new(), true);
    while let Some(report) = round.step(None).await {
        let is_troubled = report.standing.holds_others() || report.undelivered.is_some();
        let text = describe(&report);
        if !is_stdout_taken {
            let _ = writeln!(std::io::stdout(), "{text}");
        } else if is_troubled
            || report.learned.last().iter().any(|it| !it.summary.warnings.is_empty())
            || report.findings.iter().any(|finding| !finding.passed)
        {
            eprintln!("{text}");
        }
        is_well &= !is_troubled;
        jobs.extend(report.runs);
        findings.extend(report.new_findings);
    }
    runs::record(&lake, &pipeline.loads, &pipeline.name, jobs).await?;
    runs::record_findings(&lake, &pipeline.loads, &pipeline.name, findings).await?;
    Ok(is_well)
}

fn describe(report: &Report) -> String {
    let (product, checks) = (&report.product, report.findings.len() as i64);
    let passed = report.findings.iter().filter(|finding| finding.passed).count();
    let standing = match &report.standing {
        Standing::Empty => "no rows have arrived yet".to_owned(),
        Standing::Current if product.model.is_some() => "up to date".to_owned(),
        Standing::Current => "checked".to_owned(),
        Standing::Published { rows } => report.learned.last().map_or_else(|| counted(*rows, "row"), scores),
        Standing::Refused => "not published; readers keep the last good version".to_owned(),
        Standing::Blocking => "blocked; the models that read it wait".to_owned(),
        Standing::Waiting(input) => format!("waits for {input}"),
        Standing::Failed(error) => format!("failed: {error}"),
    };
    let tally = if checks > 0 { format!("; {passed} of {} passed", counted(checks, "check")) } else { String::new() };
    let failures = report.findings.iter().filter(|finding| !finding.passed).map(|finding| {
        format!("  {} {}: {}", if finding.blocks() { "blocking:" } else { "warning:" }, finding.name, finding.detail)
    });
    let warnings =
        report.learned.last().into_iter().flat_map(|it| &it.summary.warnings).map(|it| format!("  warning: {it}"));
    let undelivered = warnings.chain(report.undelivered.iter().map(|error| format!("  {error}")));
    let lines = [format!("{}: {standing}{tally}", product.table)].into_iter().chain(failures).chain(undelivered);
    Vec::from_iter(lines.map(|line| inert(&line))).join("\n")
}

fn scores(Learned { version, summary }: &Learned) -> String {
    let shown = summary.scores.iter().map(|(name, score)| format!("{name} {}", (score * 1e4).round() / 1e4));
    format!("version {version}, with {}", Vec::from_iter(shown).join(", "))
}
