//! `tidemark rejects replay`: loads open rejects again, through ingest or, under `run`, straight into the lake.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use reqwest::StatusCode;
use tidemark_files::{Input, Origin};
use tidemark_operators::Budget;
use tidemark_rejects::{Rejects, Replay};
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::Timestamp;

use crate::cli::{ClientArgs, Selection};
use crate::client::{Client, IngestRequest, RequestRejected};
use crate::data_folder::{DataFolder, Owner};
use crate::run::Run;
use crate::{file, report};

pub(super) fn replay(
    rejects: &Rejects<'_>,
    flags: &Selection,
    data: &DataFolder,
    repaired: Option<&Path>,
    client: &ClientArgs,
    json: bool,
) -> Result<ExitCode> {
    rejects.check_replayable()?;
    let Rejects { pipeline, stream, runtime, .. } = rejects;
    let table = stream.table.to_string();
    let options = Replay::options(&data.path);
    // The run is opened before the rejects are read, because opening it finishes a load that a crash has cut short, and
    // that load's rejects must be included.
    let mut run = match data.owner() {
        Owner::Run => Some(runtime.block_on(Run::open(pipeline, data, options.clone(), Budget::default()))?),
        Owner::Services => None,
    };
    let history = rejects.catch_up(super::cluster(flags, data)?.as_ref())?;
    let read = |path| anyhow::Ok(rejects.read_repaired(&file::open(path, &options.scratch)?.0, &options)?);
    let repaired = match repaired {
        Some(path) => Some(read(path).with_context(|| path.display().to_string())?),
        None => None,
    };
    let replay = rejects.replay(&history, repaired.as_ref(), &options)?;
    replay.left_out.iter().for_each(|remark| eprintln!("Left out: {remark}."));
    if replay.is_empty() {
        eprintln!("There is nothing to replay.");
    }

    let stream_index =
        pipeline.streams.iter().position(|known| known.table.name == stream.table.name).unwrap_or_default();
    let load = |input: &Input, key: &str| match &mut run {
        Some(run) => {
            let origin = Origin::of(LoadSource::Replay, None, input, Timestamp::now())?;
            let force = false;
            runtime.block_on(run.load(stream_index, input, origin, force))
        }
        None => post(&Client::new(client, &data.path, &table)?, input, key),
    };
    let mut all_loaded = true;
    replay.send(load, |receipt| {
        let as_json = if json { serde_json::to_string(&receipt).ok() } else { None };
        let text = as_json.unwrap_or_else(|| report::receipt("replay", &table, &receipt));
        let _ = writeln!(std::io::stdout(), "{text}");
        all_loaded &= receipt.status == Status::Loaded;
    })?;
    if let Some(run) = run {
        runtime.block_on(run.finish())?;
    }
    Ok(crate::exit_code(all_loaded))
}

/// Posts one batch of a replay. `key` is the idempotency key, which names the previous replay. Two replays that start
/// from the same state send the same key, so ingest commits only one. If their rows differ, the other gets a 409.
fn post(client: &Client<'_>, input: &Input, key: &str) -> Result<Receipt> {
    let is_conflict = |rejected: &RequestRejected| rejected.status == StatusCode::CONFLICT;
    match client.post(&IngestRequest { input, name: None, query: "as=replay", key }) {
        Err(error) if error.downcast_ref().is_some_and(is_conflict) => {
            bail!("another replay of this stream came between; repeat the command to replay what is still open")
        }
        outcome => outcome,
    }
}
