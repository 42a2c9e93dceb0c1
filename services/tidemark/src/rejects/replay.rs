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
use crate::client::{Client, Post, Rejected};
use crate::data_folder::{DataFolder, Owner};
use crate::run::Run;
use crate::{file, report};

pub(super) fn replay(
    rejects: &Rejects<'_>,
    (flags, data): (&Selection, &DataFolder),
    repaired: Option<&Path>,
    client: &ClientArgs,
    json: bool,
) -> Result<ExitCode> {
    rejects.check_replayable()?;
    let Rejects { pipeline, stream, runtime, .. } = rejects;
    let (table, options) = (stream.table.to_string(), Replay::options(&data.path));
    // First, because it finishes a load that a crash has cut short.
    let run = (data.owner() == Owner::Run)
        .then(|| runtime.block_on(Run::open(pipeline, data, options.clone(), Budget::default())));
    let (mut run, history) = (run.transpose()?, rejects.catch_up(super::cluster(flags, data)?.as_ref())?);
    let read = |path| anyhow::Ok(rejects.read_mended(&file::open(path, &options.scratch)?.0, &options)?);
    let repaired = repaired.map(|path| read(path).with_context(|| path.display().to_string())).transpose()?;
    let replay = rejects.replay(&history, repaired.as_ref(), &options)?;
    replay.left_out.iter().for_each(|remark| eprintln!("Left out: {remark}."));
    if replay.is_empty() {
        eprintln!("There is nothing to replay.");
    }

    let index = pipeline.streams.iter().position(|known| known.table.name == stream.table.name).unwrap_or_default();
    let load = |input: &Input, key: &str| match &mut run {
        Some(run) => runtime.block_on(run.load(
            index,
            input,
            Origin::of(LoadSource::Replay, None, input, Timestamp::now())?,
            false,
        )),
        None => post(&Client::new(client, &data.path, &table)?, input, key),
    };
    let mut all_taken = true;
    replay.send(load, |receipt| {
        let as_json = serde_json::to_string(&receipt).ok().filter(|_| json);
        let _ =
            writeln!(std::io::stdout(), "{}", as_json.unwrap_or_else(|| report::receipt("replay", &table, &receipt)));
        all_taken &= receipt.status == Status::Loaded;
    })?;
    run.map(|run| runtime.block_on(run.finish())).transpose()?;
    Ok(crate::exit_code(all_taken))
}

fn post(client: &Client<'_>, input: &Input, key: &str) -> Result<Receipt> {
    match client.post(&Post { input, name: None, query: "as=replay", key }) {
        Err(error)
            if error.downcast_ref().is_some_and(|rejected: &Rejected| rejected.status == StatusCode::CONFLICT) =>
        {
            bail!("another replay of this stream came between; repeat the command to replay what is still open")
        }
        outcome => outcome,
    }
}
