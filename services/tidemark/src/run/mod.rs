//! `tidemark run`: files straight to the lake, through the same reader and windows as the services.
//!
//! A load has one commit point: the Delta commit of the stream's rows, whose note carries the receipt. Its rejects, its
//! row in `tidemark.loads` and the windows all follow from that commit, and the next run finishes whatever a crash cut
//! short.

mod input;
mod loads;
mod lookups;
mod stream;
mod windows;

use std::fs::File;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use loads::Loads;
use lookups::Dimensions;
use stream::StreamTables;
use tidemark_lake::{Commit, Lake, Mark, Writer};
use tidemark_pipeline::{Pipeline, Source, Window};
use tidemark_reader::{Input, Options, Origin, Receipt, Status};
use tidemark_values::Timestamp;
use windows::WindowTables;

use crate::cli::RunArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::instance::{Card, Instance, try_lock};
use crate::{file, report};

/// In a stream's table: the next row's `_offset`. In the others: how far they follow.
const PROGRESS: &str = "run";

/// A pipeline's tables, in the hands of one process.
pub struct Run {
    lake: Lake,
    options: Options,
    loads: Loads,
    dimensions: Dimensions,
    streams: Vec<StreamTables>,
    windows: Vec<WindowTables>,
    _lock: File,
}

pub async fn run(args: RunArgs) -> Result<ExitCode> {
    let pipeline = Pipeline::load(&args.pipeline)?;
    let inputs = input::parse(&args.input, &pipeline)?;
    let data = DataFolder::claim(&args.data.path, Owner::Run, args.lake.location.as_deref())?;
    let mut run = Run::open(&pipeline, &data, args.limits.options(&data.path)).await?;
    // So that other commands know the pipeline by its name. No service runs here, so the card is only left behind.
    let mut card = Card::new("run");
    card.pipelines = crate::instance::remembered(&data.path).into_iter().flat_map(|card| card.pipelines).collect();
    card.pipelines.insert(pipeline.name.clone(), std::path::absolute(&args.pipeline)?);
    Instance::claim(&data, "run")?.publish(&card)?;

    let (mut out, mut all_taken) = (std::io::stdout(), true);
    // A reader of our output that goes away must not leave the windows behind their stream.
    let mut print = |text: String| drop(writeln!(out, "{text}"));
    for input::Input { stream, path } in inputs {
        let (file, name) = file::open(&path, &data.path)?;
        let receipt =
            run.load(stream, &file, Origin::of(Source::File, name, &file, Timestamp::now())?, args.force).await?;
        all_taken &= receipt.status == Status::Loaded;
        let (what, table) = (path.to_string_lossy(), pipeline.streams[stream].table.to_string());
        print(if args.json { serde_json::to_string(&receipt)? } else { report::receipt(&what, &table, &receipt) });
    }
    run.finish().await?.into_iter().filter(|_| !args.json).for_each(print);
    Ok(crate::exit_code(all_taken))
}

impl Run {
    /// Checks every table first, so that one that no longer fits the pipeline stops the run before anything is loaded.
    pub async fn open(pipeline: &Pipeline, data: &DataFolder, options: Options) -> Result<Self> {
        let (lock, lake) = (lock(data)?, data.lake()?);
        for table in pipeline.tables() {
            lake.check(table).await?;
        }
        let mut loads = Loads::open(&lake, pipeline).await?;
        let (mut streams, mut windows) = (Vec::new(), Vec::new());
        for stream in &pipeline.streams {
            streams.push(StreamTables::open(&lake, stream, &mut loads).await?);
        }
        for window in &pipeline.windows {
            windows.push(WindowTables::open(&lake, window, &data.path).await?);
        }
        Ok(Self { lake, options, loads, dimensions: Dimensions::default(), streams, windows, _lock: lock })
    }

    /// `stream` is an index into the pipeline's streams.
    pub async fn load(&mut self, stream: usize, input: &Input, origin: Origin, force: bool) -> Result<Receipt> {
        let tables = &mut self.streams[stream];
        if let Some(earlier) = self.loads.earlier(&tables.stream.table, &origin).filter(|_| !force) {
            return Ok(Receipt { duplicate: true, ..earlier.clone() });
        }
        let options =
            Options { lookups: self.dimensions.of(&tables.stream, &self.lake).await?, ..self.options.clone() };
        self.dimensions.forget(&tables.stream.table);
        tables.load(input, origin, &options, &self.lake, &mut self.loads).await
    }

    /// Brings the windows up to date, and returns a line on each.
    pub async fn finish(self) -> Result<Vec<String>> {
        let mut summaries = Vec::new();
        for window in self.windows {
            summaries.push(window.catch_up(&self.lake).await?);
        }
        Ok(summaries)
    }
}

/// Computes a window anew, whatever it was before.
pub async fn rebuild(window: &Arc<Window>, data: &DataFolder) -> Result<String> {
    let (_lock, lake) = (lock(data)?, data.lake()?);
    lake.check(&window.stream.table).await?;
    WindowTables::replace(&lake, window, &data.path).await?;
    WindowTables::open(&lake, window, &data.path).await?.catch_up(&lake).await
}

fn lock(data: &DataFolder) -> Result<File> {
    let lock = try_lock(&data.path.join("run.lock"))?;
    lock.with_context(|| format!("another `tidemark run` is using {}; wait for it to end", data.path.display()))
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
