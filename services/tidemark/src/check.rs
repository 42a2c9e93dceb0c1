//! `tidemark check`: loads pipeline files, and lists their tables and dashboards.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use tidemark_config::Product;
use tidemark_schema::TableKind;

use crate::cli::CheckArgs;
use crate::pipeline_files;

pub fn check(args: &CheckArgs) -> Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    for pipeline in pipeline_files::load_together(&pipeline_files::find(&args.pipelines))? {
        writeln!(out, "{}: ok", pipeline.name)?;
        for product in &pipeline.products {
            if !matches!(product.table.kind, TableKind::Rejects | TableKind::Late) {
                print_product(product, &mut out)?;
            }
        }
        for dashboard in &pipeline.dashboards {
            let panels = crate::text::count(dashboard.panels.len() as u64, "panel");
            writeln!(out, "\n  dashboard {}.{}: {panels}", pipeline.name, dashboard.name)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print_product(product: &Product, out: &mut impl Write) -> std::io::Result<()> {
    let table = &product.table;
    let kind = if product.is_learner() { "learner" } else { table.kind.as_str() };
    writeln!(out, "\n  {kind} {table}: {}", summary_phrases(product).join(", "))?;
    if !product.is_learner() {
        let columns = || table.columns.iter().filter(|column| !column.name.starts_with('_'));
        let width = columns().map(|column| column.name.len()).max().unwrap_or_default();
        for column in columns() {
            let required = if column.required { ", required" } else { "" };
            writeln!(out, "    {:width$}  {}{}", column.name, column.ty, required)?;
        }
    }
    for expectation in &product.expectations {
        writeln!(out, "    expects {}, or {}s", expectation.name, expectation.on_fail.as_str())?;
    }
    Ok(())
}

/// Phrases that say where a table's rows come from and go, when it is computed, and who may read them.
fn summary_phrases(product: &Product) -> Vec<String> {
    let Product { table, inputs, audience, model, .. } = product;
    let mut phrases = Vec::new();
    if model.is_none() {
        phrases.push(format!("topic {}", table.topic.name));
    } else if !inputs.is_empty() {
        phrases.push(format!("from {}", inputs.join(" + ")));
    }
    let schedules = model.iter().flat_map(|model| &model.schedule);
    phrases.extend(schedules.map(|schedule| format!("at {schedule}")));
    if table.sinks.lake {
        let folders = match &table.partitioning {
            Some(partitioning) => format!(" by {}", partitioning.name),
            None => String::new(),
        };
        phrases.push(format!("lake{folders}"));
    }
    if table.sinks.postgres {
        phrases.push("Postgres".to_owned());
    }
    phrases.extend(model.iter().flat_map(|model| &model.exports).map(ToString::to_string));
    phrases.extend(audience.iter().map(|groups| format!("only for {}", groups.join(" or "))));
    phrases
}
