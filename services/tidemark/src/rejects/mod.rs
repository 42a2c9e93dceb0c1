//! `tidemark rejects`: lists, exports and replays the rows that a stream has rejected.

mod list;
mod replay;

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use tidemark_config::Pipeline;
use tidemark_kafka::Cluster;
use tidemark_rejects::{LoadHistory, Rejects};
use tidemark_types::nearest;
use tokio::runtime::Handle;

use crate::cli::{RejectsAction, Selection};
use crate::data_folder::{DataFolder, Owner};
use crate::deployment;
use crate::text::count;

pub fn rejects(action: &RejectsAction, runtime: &Handle) -> Result<ExitCode> {
    let (RejectsAction::List { selection: flags, .. }
    | RejectsAction::Export { selection: flags, .. }
    | RejectsAction::Replay { selection: flags, .. }) = action;
    let data = DataFolder::open(&flags.data.path)?;
    let (name, stream) = flags.stream.split_once('.').context("name the stream like PIPELINE.STREAM")?;
    let pipeline = &match &flags.pipeline {
        Some(path) => Pipeline::load(path)?,
        None => deployment::pipeline(name, &data.path)?,
    };
    ensure!(pipeline.name == name, "the pipeline file is that of `{}`, not of `{name}`", pipeline.name);
    let stream = pipeline.stream(stream).with_context(|| {
        let suggestion = nearest(stream, pipeline.streams.iter().map(|known| known.table.name.as_str()));
        format!("`{name}` has no stream `{stream}`; {suggestion}")
    })?;
    let selection = &tidemark_rejects::Selection {
        load: flags.load.clone(),
        code: flags.code.clone(),
        column: flags.column.clone(),
        reason: None,
    };
    let rejects = Rejects { pipeline, stream, lake: &data.lake()?, selection, runtime, bounds: None };

    // Under the services, only Kafka has the history of loads. Listing and exporting change nothing, so they go on
    // without it.
    let history = || match cluster(flags, &data) {
        Ok(cluster) => rejects.catch_up(cluster.as_ref()),
        Err(no_cluster) => {
            eprintln!("Without Kafka, rejects of files that were loaded again since are shown too: {no_cluster}");
            Ok(LoadHistory::default())
        }
    };
    match action {
        RejectsAction::List { json, .. } => list::list(&rejects, &history()?, *json),
        RejectsAction::Export { output, .. } => export(&rejects, &history()?, output.as_deref()),
        RejectsAction::Replay { file, client, json, .. } => {
            replay::replay(&rejects, flags, &data, file.as_deref(), client, *json)
        }
    }
}

/// The Kafka cluster, or `None` in a folder of `tidemark run`.
fn cluster(flags: &Selection, data: &DataFolder) -> Result<Option<Cluster>> {
    match data.owner() {
        Owner::Run => Ok(None),
        Owner::Services => Ok(Some(deployment::cluster(&flags.kafka, &data.path)?)),
    }
}

fn export(rejects: &Rejects<'_>, history: &LoadHistory, output: Option<&Path>) -> Result<ExitCode> {
    let Some(path) = output else {
        rejects.export(history, std::io::stdout().lock())?;
        return Ok(ExitCode::SUCCESS);
    };
    let mut file = File::create_new(path).with_context(|| format!("cannot create {}", path.display()))?;
    // Without a byte order mark, Excel takes UTF-8 for the machine's code page.
    file.write_all("\u{feff}".as_bytes())?;
    // Half an export would be in the way of the next try.
    let written = rejects.export(history, file).inspect_err(|_| drop(std::fs::remove_file(path)))?;
    eprintln!("Wrote {} to {}.", count(written, "reject"), path.display());
    Ok(ExitCode::SUCCESS)
}
