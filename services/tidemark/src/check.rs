//! `tidemark check`.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use tidemark_pipeline::{Kind, Pipeline};

use crate::cli::CheckArgs;

pub fn check(args: &CheckArgs) -> Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    for pipeline in load_together(&args.pipelines)? {
        writeln!(out, "{}: ok", pipeline.name)?;
        for table in pipeline.tables().filter(|table| matches!(table.kind, Kind::Stream | Kind::Window)) {
            let postgres = if table.postgres { ", Postgres" } else { "" };
            let (kind, topic, folders) = (table.kind.as_str(), &table.topic.name, &table.partitioning.name);
            writeln!(out, "\n  {kind} {table}: topic {topic}, lake by {folders}{postgres}")?;
            let columns = || table.columns.iter().filter(|column| !column.name.starts_with('_'));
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
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Loads pipelines that are to run in one process.
pub fn load_together(paths: &[PathBuf]) -> Result<Vec<Pipeline>> {
    let (mut pipelines, mut taken) = (Vec::new(), HashMap::new());
    for path in paths {
        let pipeline = Pipeline::load(path)?;
        let routes = pipeline
            .streams
            .iter()
            .filter_map(|stream| stream.http_path.as_ref())
            .map(|path| format!("the path {path}"));
        let topics = pipeline.tables().map(|table| format!("the topic {}", table.topic.name));
        for claim in [format!("the name `{}`", pipeline.name)].into_iter().chain(routes).chain(topics) {
            if let Some(other) = taken.insert(claim.clone(), path) {
                bail!("{} and {} both use {claim}; change one of them", other.display(), path.display());
            }
        }
        pipelines.push(pipeline);
    }
    Ok(pipelines)
}
