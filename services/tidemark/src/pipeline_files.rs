//! Finds and loads the pipeline files that a command is given.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tidemark_config::{Pipeline, Problem};

/// Expands `paths` to one path for each pipeline. A folder without a `pipeline.yaml` stands for the pipelines in it:
/// its YAML files, and its subfolders that have a `pipeline.yaml`. An empty or unreadable folder is kept, so that
/// loading it reports the problem.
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

/// Loads pipelines that are to run in one process. Fails if two use the same name, route, topic or export, or the same
/// folder with the same pattern.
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
