//! **Why no reject is loaded twice.** Only rejects that are open in the lake are sent, and the lake has caught up with
//! every replay so far. Each request is one transaction, and its `Idempotency-Key` names the replay before it. So of two
//! that start from the same state, Kafka takes one.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use reqwest::StatusCode;
use serde_json::value::to_raw_value;
use tidemark_output::rearmed;
use tidemark_pipeline::Source;
use tidemark_reader::{Input, Limits, Options, Origin, Receipt, Status, Survey};
use tidemark_values::Timestamp;
use tidemark_windows::Budget;

use super::batch::Batch;
use super::export::{Cells, ID, REMARKS};
use super::history::History;
use super::{Rejects, outdated};
use crate::cli::ClientArgs;
use crate::client::{Client, Post, Rejected};
use crate::data_folder::Owner;
use crate::run::Run;
use crate::text::count;
use crate::{file, report};

pub(super) fn replay(
    rejects: &Rejects<'_>,
    mended: Option<&Path>,
    client: &ClientArgs,
    json: bool,
) -> Result<ExitCode> {
    let (Rejects { pipeline, stream, data, runtime, .. }, table) = (rejects, rejects.stream.table.to_string());
    ensure!(
        stream.table.lake,
        "{table} has `lake: false`, and only its lake table could show which rejects have been replayed. Nothing was \
         loaded; export them, mend them, and load that file once"
    );
    let options = Options {
        limits: Limits { row_bytes: Limits::MOST_ROW_BYTES, ..Limits::default() },
        scratch: data.path.clone(),
        known: Default::default(),
    };
    // First, because it finishes a load that a crash has cut short.
    let run = (data.owner() == Owner::Run)
        .then(|| runtime.block_on(Run::open(pipeline, data, options.clone(), Budget::default())));
    let (mut run, history) = (run.transpose()?, rejects.catch_up()?);
    let mended = mended
        .map(|path| read_mended(rejects, path, &options).with_context(|| path.display().to_string()))
        .transpose()?;
    let gather = |outdated: &HashSet<String>| gather(rejects, &history, mended.clone(), outdated, &options);
    let (mut batches, mut remarks) = gather(&HashSet::new())?;
    let outdated = outdated::find(rejects, &batches, &options)?;
    if !outdated.is_empty() {
        (batches, remarks) = gather(&outdated)?;
    }
    remarks.iter().for_each(|remark| eprintln!("Left out: {remark}."));
    if batches.is_empty() {
        eprintln!("There is nothing to replay.");
    }

    let index = pipeline.streams.iter().position(|known| known.table.name == stream.table.name).unwrap_or_default();
    let (mut previous, mut all_taken) = (history.last_replay, true);
    for batch in &batches {
        let input = &batch.input()?;
        let mut receipt = match &mut run {
            Some(run) => runtime.block_on(run.load(
                index,
                input,
                Origin::of(Source::Replay, None, input, Timestamp::now())?,
                false,
            ))?,
            None => post(&Client::new(client, &data.path, &table)?, input, &previous)?,
        };
        batch.restore_lines(&mut receipt);
        let text = if json { serde_json::to_string(&receipt)? } else { report::receipt("replay", &table, &receipt) };
        let _ = writeln!(std::io::stdout(), "{text}");
        all_taken &= receipt.status == Status::Loaded;
        previous = if receipt.status == Status::Refused { previous } else { receipt.load_id };
    }
    run.map(|run| runtime.block_on(run.finish())).transpose()?;
    Ok(crate::exit_code(all_taken))
}

fn post(client: &Client<'_>, input: &Input, previous: &str) -> Result<Receipt> {
    match client.post(&Post { input, name: None, query: "as=replay", key: &format!("replay-after-{previous}") }) {
        Err(error)
            if error.downcast_ref().is_some_and(|rejected: &Rejected| rejected.status == StatusCode::CONFLICT) =>
        {
            bail!("another replay of this stream came between; repeat the command to replay what is still open")
        }
        outcome => outcome,
    }
}

/// The rows of a mended export, by the reject that each was. One with no cell filled in has not been mended.
fn read_mended(rejects: &Rejects<'_>, path: &Path, options: &Options) -> Result<HashMap<String, Cells>> {
    let (input, _) = file::open(path, &options.scratch)?;
    let (mut reader, mut rows) = (Survey::of_form(&rejects.stream, &input, options)?.reader()?, HashMap::new());
    while let Some((line, cells)) = reader.next_named()? {
        let mut cells: Cells =
            serde_json::from_str(&cells.with_context(|| format!("line {line} does not fit the columns"))?)?;
        let id = cells.shift_remove(ID).and_then(|id| serde_json::from_str::<String>(id.get()).ok());
        let id =
            id.with_context(|| format!("line {line} has no `{ID}`; keep that column as `rejects export` wrote it"))?;
        cells.retain(|name, _| !REMARKS.contains(&name.as_str()));
        for value in cells.values_mut() {
            if let Ok(text) = serde_json::from_str::<String>(value.get()) {
                *value = to_raw_value(rearmed(&text))?;
            }
        }
        ensure!(cells.is_empty() || rows.insert(id, cells).is_none(), "line {line} has the `{ID}` of an earlier line");
    }
    Ok(rows)
}

/// A message that was rejected whole, if the present rules find one row in it.
fn reread(rejects: &Rejects<'_>, message: &str, options: &Options) -> Option<Cells> {
    let survey = Survey::of_form(&rejects.stream, &message.as_bytes().to_vec().into(), options).ok();
    let (_, cells) = survey.filter(|survey| survey.rows == 1)?.reader().ok()?.next_named().ok()??;
    serde_json::from_str(&cells?).ok()
}

/// Also returns what is left out, and why.
fn gather(
    rejects: &Rejects<'_>,
    history: &History,
    mut mended: Option<HashMap<String, Cells>>,
    outdated: &HashSet<String>,
    options: &Options,
) -> Result<(Vec<Batch>, Vec<String>)> {
    let (mut batches, mut unsplit, mut replaceable, mut forgotten) = (Vec::new(), 0, 0, 0);
    rejects.each(history, |reject| {
        let cells = match &mut mended {
            Some(mended) => mended.remove(reject.id),
            None if reject.cells.is_empty() && reject.source == Source::Kafka.as_str() => {
                reread(rejects, reject.original, options)
            }
            None => serde_json::from_str(reject.cells).ok(),
        };
        let source: Option<Source> = serde_json::from_value(reject.source.into()).ok();
        match cells {
            _ if reject.load_id.is_empty() || outdated.contains(reject.id) => {}
            // The next file would bring the row again, beside the replayed one.
            _ if source.is_some_and(|source| rejects.stream.table.replacing.contains(&source)) => replaceable += 1,
            Some(_)
                if source.is_some_and(Source::brings_files)
                    && rejects.selection.load.is_none()
                    && history.has_forgotten(reject.id) =>
            {
                forgotten += 1
            }
            Some(cells) => Batch::push(&mut batches, &reject, cells, &options.scratch)?,
            None => unsplit += u64::from(mended.is_none()),
        }
        Ok(())
    })?;
    let left_out = [
        (outdated.len() as u64, "whose key has had a newer row since"),
        (unsplit, "that could not be split into cells; export them, fill in their cells, and replay the file"),
        (replaceable, "of a file under `load: replace`; load that file again"),
        (forgotten, "of files so old that they may have been loaded again since; name their load with --load"),
        (mended.map_or(0, |rows| rows.len() as u64), "of the file, whose rejects are not open or not selected"),
    ];
    let remarks =
        left_out.iter().filter(|(rows, _)| *rows > 0).map(|(rows, why)| format!("{} {why}", count(*rows, "row")));
    Ok((batches, remarks.collect()))
}
