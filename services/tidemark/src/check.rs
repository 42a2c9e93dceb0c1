//! `tidemark check`.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use tidemark_pipeline::{Kind, Pipeline};

use crate::cli::CheckArgs;

pub fn check(args: &CheckArgs) -> Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    for pipeline in load_together(&find(&args.pipelines))? {
        writeln!(out, "{}: ok", pipeline.name)?;
        for table in pipeline.tables().filter(|table| matches!(table.kind, Kind::Stream | Kind::Window | Kind::Alerts))
        {
            let postgres = if table.postgres { ", Postgres" } else { "" };
            let folders = table.partitioning.as_ref().map(|it| format!(" by {}", it.name)).unwrap_or_default();
            let lake = if table.lake { format!(", lake{folders}") } else { String::new() };
            writeln!(out, "\n  {} {table}: topic {}{lake}{postgres}", table.kind.as_str(), table.topic.name)?;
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
        let folders = pipeline.streams.iter().filter_map(|stream| stream.folder.as_ref());
        let folders =
            folders.map(|folder| format!("the files {}", folder.path.join(folder.glob.glob().glob()).display()));
        for claim in [format!("the name `{}`", pipeline.name)].into_iter().chain(routes).chain(folders).chain(topics) {
            if let Some(other) = taken.insert(claim.clone(), path) {
                ensure!(other != path, "{} uses {claim} twice; change one of them", path.display());
                bail!("{} and {} both use {claim}; change one of them", other.display(), path.display());
            }
        }
        pipelines.push(pipeline);
    }
    Ok(pipelines)
}
