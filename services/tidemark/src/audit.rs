//! `tidemark audit`: reconciles a pipeline's receipts, topics and tables, and prints the report.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use tidemark_audit::{Audit, AuditReport, CheckResult, Live, Verdict};
use tokio::runtime::Handle;

use crate::cli::AuditArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::{deployment, text};

pub fn audit(args: &AuditArgs, runtime: &Handle) -> Result<ExitCode> {
    let data = DataFolder::open(&args.data.path)?;
    let pipeline = deployment::pipeline_by_name_or_path(&args.pipeline, &data.path)?;
    let (cluster, postgres) = match data.owner() {
        Owner::Run => (None, None),
        Owner::Services => (
            Some(deployment::cluster(&args.kafka, &data.path)?),
            runtime.block_on(deployment::postgres(&args.postgres, &data.path))?,
        ),
    };
    let live = cluster.as_ref().map(|cluster| Live { cluster, postgres: postgres.as_ref(), stall_timeout: args.wait });
    let lake = &data.lake()?;
    let report = Audit { pipeline: &pipeline, lake, live, runtime }.run();
    // The report is stored for the console, which a folder of `run` does not have. Failing to store it is only a
    // warning, because an auditor may have no right to write to the lake.
    if cluster.is_some()
        && let Err(error) = runtime.block_on(report.store(lake, &pipeline.name))
    {
        tracing::warn!("the console will not show this audit: {error}");
    }

    let output = if args.json { serde_json::to_string_pretty(&report.checks)? } else { as_text(&report) };
    // A write error is ignored, so that the exit code gives the verdict even if standard output is closed.
    let _ = writeln!(std::io::stdout(), "{output}");
    Ok(crate::exit_code(report.has_no_differences()))
}

fn as_text(report: &AuditReport) -> String {
    let mut tables: Vec<&str> = Vec::new();
    for result in &report.checks {
        let table: &str = &result.table;
        if !tables.contains(&table) {
            tables.push(table);
        }
    }
    let mut lines = Vec::new();
    for table in tables {
        lines.push(table.to_owned());
        for CheckResult { check, verdict, .. } in report.checks.iter().filter(|result| result.table == table) {
            match verdict {
                Verdict::Ok { checked } => lines.push(format!("  ok         {check:28} {checked}")),
                Verdict::Unchecked { reason } => lines.push(format!("  unchecked  {check:28} {reason}")),
                Verdict::Differs { count, examples } => {
                    lines.push(format!("  DIFFERS    {check:28} {}", text::count(*count as u64, "difference")));
                    lines.extend(
                        examples.iter().map(|example| format!("               {}", text::escape_controls(example))),
                    );
                }
            }
        }
    }
    let conclusion = if report.has_no_differences() {
        "No differences."
    } else {
        "There are differences. `tidemark rebuild PIPELINE.TABLE` mends a table."
    };
    format!("{}\n{conclusion}", lines.join("\n"))
}
