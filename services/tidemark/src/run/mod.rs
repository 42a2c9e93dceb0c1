//! `tidemark run`: files straight to the lake, through the same reader and windows as the services.
//!
//! A load has one commit point: the Delta commit of the stream's rows, whose note carries the receipt. Its rejects, its
//! row in `tidemark.loads` and the windows all follow from that commit, and the next run finishes whatever a crash cut
//! short.

mod input;
mod loads;
mod report;
mod stream;
mod windows;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use loads::Loads;
use stream::StreamTables;
use tidemark_lake::{Commit, Mark, Writer};
use tidemark_pipeline::Pipeline;
use tidemark_reader::Status;
use windows::WindowTables;

use crate::cli::RunArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::instance::try_lock;

/// In a stream's table: how many rows it has, which is the next row's `_offset`. In the others: how far they follow.
const PROGRESS: &str = "run";

pub async fn run(args: RunArgs) -> Result<ExitCode> {
    let pipeline = Pipeline::load(&args.pipeline)?;
    let inputs = input::parse(&args.input, &pipeline)?;
    let data = DataFolder::claim(&args.data.path, Owner::Run, args.lake.location.as_deref())?;
    let _lock = try_lock(&data.path.join("run.lock"))?
        .with_context(|| format!("another `tidemark run` is using {}; wait for it to end", data.path.display()))?;

    // Every table is opened first, so that one that no longer fits the pipeline stops the run before anything is loaded.
    let lake = data.lake()?;
    let mut loads = Loads::open(&lake, &pipeline).await?;
    let (mut streams, mut windows) = (Vec::new(), Vec::new());
    for stream in &pipeline.streams {
        streams.push(StreamTables::open(&lake, stream, &mut loads).await?);
    }
    for window in &pipeline.windows {
        windows.push(WindowTables::open(&lake, window, &data.path).await?);
    }

    let (mut out, mut all_taken) = (std::io::stdout(), true);
    // A reader of our output that goes away must not leave the windows behind their stream.
    let mut print = |text: String| drop(writeln!(out, "{text}"));
    for input in inputs {
        let file = input.open(&data.path).with_context(|| format!("cannot read {}", input.path.display()))?;
        let load = streams[input.stream].load(&file, args.force, &mut loads).await?;
        all_taken &= load.receipt.status == Status::Loaded;
        print(if args.json { serde_json::to_string(&load.receipt)? } else { report::load(&input.path, &load) });
    }
    for window in windows {
        let summary = window.catch_up(&lake).await?;
        if !args.json {
            print(summary);
        }
    }
    Ok(crate::exit_code(all_taken))
}

async fn progress(table: &mut Writer) -> Result<i64> {
    Ok(table.log().mark(PROGRESS).await?.unwrap_or(0))
}

/// Commits, and moves the table's progress on to `to`.
async fn commit(table: &mut Writer, commit: Commit, to: i64) -> Result<()> {
    let from = progress(table).await?;
    let marks = vec![Mark { name: PROGRESS.to_owned(), from: Some(from), to: to.max(from) }];
    Ok(table.commit(&Commit { marks, ..commit }).await?)
}
