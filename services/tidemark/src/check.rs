//! `tidemark check`, which lists the tables of pipeline files, and the loading of those files for other commands.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use tidemark_config::{Pipeline, Problem, Product};
use tidemark_schema::TableKind;

use crate::cli::CheckArgs;

pub fn check(args: &CheckArgs) -> Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    for pipeline in load_together(&find(&args.pipelines))? {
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
    writeln!(out, "\n  {kind} {table}: {}", places(product).join(", "))?;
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

/// Phrases that say where a table's rows come from and go, and who may read them.
fn places(product: &Product) -> Vec<String> {
    let Product { table, inputs, audience, model, .. } = product;
    let mut places = Vec::new();
    if model.is_none() {
        places.push(format!("topic {}", table.topic.name));
    } else if !inputs.is_empty() {
        places.push(format!("from {}", inputs.join(" + ")));
    }
    let schedules = model.iter().flat_map(|model| &model.schedule);
    places.extend(schedules.map(|schedule| format!("at {schedule}")));
    if table.sinks.lake {
        let folders = match &table.partitioning {
            Some(partitioning) => format!(" by {}", partitioning.name),
            None => String::new(),
        };
        places.push(format!("lake{folders}"));
    }
    if table.sinks.postgres {
        places.push("Postgres".to_owned());
    }
    places.extend(model.iter().flat_map(|model| &model.exports).map(ToString::to_string));
    places.extend(audience.iter().map(|groups| format!("only for {}", groups.join(" or "))));
    places
}

/// Expands `paths` to one path for each pipeline. A folder without a `pipeline.yaml` stands for the pipelines in it:
/// its YAML files, and its subfolders that have a `pipeline.yaml`.
pub fn find(paths: &[PathBuf]) -> Vec<PathBuf> {
    let has_pipeline_file = |folder: &Path| folder.join("pipeline.yaml").exists();
    let is_pipeline = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_yaml = name.ends_with(".yaml") || name.ends_with(".yml");
        !name.starts_with('.') && (is_yaml || has_pipeline_file(path))
    };
    let expand = |path: &PathBuf| {
        let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
        let mut found: Vec<_> = entries.map(|entry| entry.path()).filter(is_pipeline).collect();
        found.sort();
        if found.is_empty() || has_pipeline_file(path) { vec![path.clone()] } else { found }
    };
    paths.iter().flat_map(expand).collect()
}

/// Loads a pipeline, and logs its warnings.
pub fn load(path: &Path) -> Result<Pipeline> {
    let pipeline = Pipeline::load(path)?;
    for Problem { line, message, hint } in &pipeline.warnings {
        tracing::warn!("{}, line {line}: {message}; {hint}", pipeline.name);
    }
    Ok(pipeline)
}

/// Loads pipelines that are to run in one process. Fails if a name, route, folder, topic or export is used twice.
pub fn load_together(paths: &[PathBuf]) -> Result<Vec<Pipeline>> {
    let mut pipelines = Vec::new();
    let mut taken = HashMap::new();
    for path in paths {
        let pipeline = load(path)?;
        for claim in exclusive_claims(&pipeline) {
            if let Some(other) = taken.insert(claim.clone(), path) {
                ensure!(other != path, "{} uses {claim} twice; change one of them", path.display());
                bail!("{} and {} both use {claim}; change one of them", other.display(), path.display());
            }
        }
        pipelines.push(pipeline);
    }
    Ok(pipelines)
}

/// Everything of a pipeline that no other pipeline may use, worded for an error message.
fn exclusive_claims(pipeline: &Pipeline) -> Vec<String> {
    let mut claims = vec![format!("the name `{}`", pipeline.name)];
    for path in pipeline.streams.iter().filter_map(|stream| stream.http_path.as_ref()) {
        claims.push(format!("the path {path}"));
    }
    for folder in pipeline.streams.iter().filter_map(|stream| stream.folder.as_ref()) {
        let pattern = folder.path.join(folder.glob.glob().glob());
        claims.push(format!("the files {}", pattern.display()));
    }
    for table in pipeline.tables() {
        claims.push(format!("the topic {}", table.topic.name));
    }
    let models = pipeline.products.iter().flat_map(|product| &product.model);
    for export in models.flat_map(|model| &model.exports) {
        claims.push(format!("the export {export}"));
    }
    claims
}
