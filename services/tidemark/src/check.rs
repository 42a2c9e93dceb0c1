//! `tidemark check`.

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
        for product in
            pipeline.products.iter().filter(|it| !matches!(it.table.kind, TableKind::Rejects | TableKind::Late))
        {
            let table = &product.table;
            let kind = if product.is_learner() { "learner" } else { table.kind.as_str() };
            writeln!(out, "\n  {kind} {table}: {}", places(product).join(", "))?;
            let columns =
                || table.columns.iter().filter(|column| !column.name.starts_with('_') && !product.is_learner());
            let width = columns().map(|column| column.name.len()).max().unwrap_or_default();
            for column in columns() {
                writeln!(
                    out,
                    "    {:width$}  {}{}",
                    column.name,
                    column.ty,
                    if column.required { ", required" } else { "" }
                )?;
            }
            for expectation in &product.expectations {
                writeln!(out, "    expects {}, or {}s", expectation.name, expectation.on_fail.as_str())?;
            }
        }
        for dashboard in &pipeline.dashboards {
            let panels = crate::text::count(dashboard.panels.len() as u64, "panel");
            writeln!(out, "\n  dashboard {}.{}: {panels}", pipeline.name, dashboard.name)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Where a table's rows come from and go, and who may read them.
fn places(Product { table, inputs, audience, model, .. }: &Product) -> Vec<String> {
    let mut places = match model {
        None => vec![format!("topic {}", table.topic.name)],
        Some(_) => Vec::from_iter((!inputs.is_empty()).then(|| format!("from {}", inputs.join(" + ")))),
    };
    places.extend(model.iter().flat_map(|model| &model.schedule).map(|schedule| format!("at {schedule}")));
    let folders = table.partitioning.as_ref().map(|it| format!(" by {}", it.name)).unwrap_or_default();
    places.extend(table.sinks.lake.then(|| format!("lake{folders}")));
    places.extend(table.sinks.postgres.then(|| "Postgres".to_owned()));
    places.extend(model.iter().flat_map(|model| &model.exports).map(ToString::to_string));
    places.extend(audience.iter().map(|groups| format!("only for {}", groups.join(" or "))));
    places
}

/// A folder without a `pipeline.yaml` stands for the pipelines in it: its YAML files, and its folders that have one.
pub fn find(paths: &[PathBuf]) -> Vec<PathBuf> {
    let has_own = |folder: &Path| folder.join("pipeline.yaml").exists();
    let is_pipeline = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        !name.starts_with('.') && (name.ends_with(".yaml") || name.ends_with(".yml") || has_own(path))
    };
    let within = |path: &PathBuf| {
        let entries = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut found: Vec<_> = entries.filter(is_pipeline).collect();
        found.sort();
        if found.is_empty() || has_own(path) { vec![path.clone()] } else { found }
    };
    paths.iter().flat_map(within).collect()
}

/// Loads a pipeline, and logs its warnings.
pub fn load(path: &Path) -> Result<Pipeline> {
    let pipeline = Pipeline::load(path)?;
    for Problem { line, message, hint } in &pipeline.warnings {
        tracing::warn!("{}, line {line}: {message}; {hint}", pipeline.name);
    }
    Ok(pipeline)
}

/// Loads pipelines that are to run in one process.
pub fn load_together(paths: &[PathBuf]) -> Result<Vec<Pipeline>> {
    let (mut pipelines, mut taken) = (Vec::new(), HashMap::new());
    for path in paths {
        let pipeline = load(path)?;
        let routes = pipeline
            .streams
            .iter()
            .filter_map(|stream| stream.http_path.as_ref())
            .map(|path| format!("the path {path}"));
        let topics = pipeline.tables().map(|table| format!("the topic {}", table.topic.name));
        let folders = pipeline.streams.iter().filter_map(|stream| stream.folder.as_ref());
        let folders =
            folders.map(|folder| format!("the files {}", folder.path.join(folder.glob.glob().glob()).display()));
        let exports = pipeline.products.iter().flat_map(|it| &it.model).flat_map(|model| &model.exports);
        let claims = routes.chain(folders).chain(topics).chain(exports.map(|export| format!("the export {export}")));
        for claim in [format!("the name `{}`", pipeline.name)].into_iter().chain(claims) {
            if let Some(other) = taken.insert(claim.clone(), path) {
                ensure!(other != path, "{} uses {claim} twice; change one of them", path.display());
                bail!("{} and {} both use {claim}; change one of them", other.display(), path.display());
            }
        }
        pipelines.push(pipeline);
    }
    Ok(pipelines)
}
