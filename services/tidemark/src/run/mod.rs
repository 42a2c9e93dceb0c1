//! `tidemark run`: loads files straight into the lake, with the same reader and windows as the services, but no Kafka.
//!
//! A load has one commit point: the Delta commit of the stream's rows, which carries the receipt in its metadata. Its
//! rejects, its row in `tidemark.loads` and the windows all follow from that commit, and the next run finishes whatever
//! a crash cut short. A stream with `lake: false` has no table of its rows, so its commit point is in a write-ahead
//! log.

mod direct;
mod input;
mod kept;
mod loads;
mod models;
mod rows;
mod runs;
mod stream;
mod windows;
mod write_ahead_log;

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use loads::Loads;
pub use models::models;
pub use runs::record;
use stream::StreamTables;
use tidemark_catalog::runs::Job;
use tidemark_config::Pipeline;
use tidemark_delta::{AppTransaction, Commit, Lake, Writer};
use tidemark_files::{Enrichment, Input, Options, Origin};
use tidemark_lookups::{Classifiers, LakeLookups};
use tidemark_maintenance::TableMaintenance;
use tidemark_operators::Budget;
use tidemark_plan::{ManagedTable, Stream, Window};
use tidemark_schema::{LoadSource, Receipt, Status, Table};
use tidemark_types::Timestamp;
use windows::WindowTables;
use write_ahead_log::WriteAheadLog;

use crate::cli::RunArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::instance::{Instance, InstanceInfo, try_lock};
use crate::{file, report};

/// The name of the Delta application transaction that holds a table's *progress*. In a stream's table, that is the next
/// row's `_offset`. In the other tables, it says how far they have followed the stream.
pub const PROGRESS: &str = "run";
const NOT_COMPUTED: &str = "not computed, since with `lake: false` its results have nowhere to go under `run`";

/// A pipeline's tables, opened by the one process that holds the data folder's lock.
pub struct Run {
    lake: Lake,
    options: Options,
    loads: Loads,
    /// `streams`, `lookups` and `classifiers` have an entry for each of the pipeline's streams.
    streams: Vec<StreamTables>,
    lookups: Vec<LakeLookups>,
    classifiers: Vec<Classifiers>,
    /// The names of all windows, in the order of the pipeline file.
    windows: Vec<String>,
    /// The lake tables that get retention and compaction.
    tables: Vec<ManagedTable>,
    loads_table: Arc<Table>,
    /// The maintenance that has been done, which is recorded in `tidemark.runs` at the end.
    jobs: Vec<Job>,
    lock: File,
}

pub async fn run(args: RunArgs) -> Result<ExitCode> {
    let pipeline = crate::pipeline_files::load(&args.pipeline)?;
    if args.input.is_empty() && !tidemark_models::Models::has_work(&pipeline) {
        let message = "the pipeline has no models or checks, so it needs a file: add --input STREAM=FILE\n";
        clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, message).exit();
    }
    let inputs = input::parse(&args.input, &pipeline)?;
    let data = DataFolder::claim(&args.data.path, Owner::Run, args.lake.location.as_deref()).await?;
    tidemark_state::set_memory_budget(args.budget.state_memory);
    let mut run = Run::open(&pipeline, &data, args.limits.options(&data.path), args.budget.window_memory).await?;
    // Leaves a `card.json` in the folder, so that later commands can find the pipeline's file by its name. The new card
    // replaces that of the last run, so it takes over the pipelines that are already known.
    let mut info = InstanceInfo::new("run");
    info.pipelines =
        crate::instance::running_or_ended(&data.path).into_iter().flat_map(|info| info.pipelines).collect();
    info.pipelines.insert(pipeline.name.clone(), std::path::absolute(&args.pipeline)?);
    Instance::claim(&data, "run")?.publish(&info)?;

    let mut out = std::io::stdout();
    let mut all_loaded = true;
    // Write errors are ignored: if standard output is closed, as by `head`, the run must still update the windows.
    let mut print = |text: String| drop(writeln!(out, "{text}"));
    for input::InputFile { stream, path } in inputs {
        let (file, name) = file::open(&path, &data.path)?;
        let origin = Origin::of(LoadSource::File, name, &file, Timestamp::now())?;
        let receipt = run.load(stream, &file, origin, args.force).await?;
        all_loaded &= receipt.status == Status::Loaded;
        let what = path.to_string_lossy();
        let table = pipeline.streams[stream].table.to_string();
        print(if args.json { serde_json::to_string(&receipt)? } else { report::receipt(&what, &table, &receipt) });
    }
    let (summaries, _lock) = run.finish().await?;
    if !args.json {
        summaries.into_iter().for_each(print);
    }
    let models_succeeded = models(&pipeline, &data, &args.models, args.json).await?;
    Ok(crate::exit_code(models_succeeded && all_loaded))
}

impl Run {
    /// Checks every table first, so that one that no longer fits the pipeline stops the run before anything is loaded.
    pub async fn open(pipeline: &Pipeline, data: &DataFolder, options: Options, budget: Budget) -> Result<Self> {
        let lock = lock(data)?;
        let lake = data.lake()?;
        for table in pipeline.lake_tables() {
            lake.check(table).await?;
        }
        for stream in &pipeline.streams {
            check_storage(stream, &lake, data).await?;
        }
        let tables = Vec::from_iter(pipeline.managed_tables().filter(|managed| managed.table.sinks.lake));
        let mut jobs = Vec::new();
        for managed in tables.iter().filter(|managed| managed.table.retention.sync_deletes) {
            if let Some(mut maintenance) = TableMaintenance::open(&lake, managed).await? {
                jobs.extend(maintenance.sync_deletes().await?);
            }
        }
        let mut loads = Loads::open(&lake, pipeline).await?;
        let mut streams = Vec::new();
        for stream in &pipeline.streams {
            let mut windows = Vec::new();
            for window in &pipeline.windows {
                if window.table.sinks.lake && Arc::ptr_eq(&window.stream, stream) {
                    windows.push(WindowTables::open(&lake, window, &data.path, budget).await?);
                }
            }
            streams.push(StreamTables::open(stream, windows, &lake, &data.path, &mut loads).await?);
        }
        let windows = pipeline.windows.iter().map(|window| window.table.to_string()).collect();
        let loads_table = Arc::clone(&pipeline.loads);
        let lookups = pipeline.streams.iter().map(|stream| LakeLookups::new(stream, &lake)).collect();
        let classifiers = pipeline.streams.iter().map(|stream| Classifiers::new(pipeline, stream, &lake)).collect();
        Ok(Self { lake, options, loads, streams, lookups, classifiers, windows, tables, loads_table, jobs, lock })
    }

    /// Loads one file, unless it duplicates an earlier load. `stream` is an index into the pipeline's streams.
    pub async fn load(&mut self, stream: usize, input: &Input, origin: Origin, force: bool) -> Result<Receipt> {
        let tables = &mut self.streams[stream];
        // The file is loaded even if its content has been loaded before, in two cases besides `force`: a crash has cut
        // short a later load of it, which must be finished; or a replacing load voided the earlier rows and then
        // crashed.
        let may_repeat = force || tables.unfinished(&origin).is_some() || tables.is_half_replaced();
        let drops = tables.drops();
        if let Some(earlier) = self.loads.earlier(&tables.stream.table, &drops, &origin, may_repeat) {
            return Ok(Receipt { duplicate: true, ..earlier.clone() });
        }
        let enrichment = Enrichment {
            lookups: self.lookups[stream].current(&self.options.scratch).await?,
            classifiers: self.classifiers[stream].current().await?,
        };
        let options = Options { enrichment, ..self.options.clone() };
        tables.load(input, origin, &options, &self.lake, &mut self.loads).await
    }

    /// Brings the windows up to date, runs retention and compaction, and records the run's jobs. Returns a summary line
    /// for each window, and the folder's lock, which the caller keeps while the models run.
    pub async fn finish(mut self) -> Result<(Vec<String>, File)> {
        let mut summaries = HashMap::new();
        for stream in self.streams {
            for window in &mut stream.finish(&self.lake).await? {
                summaries.insert(window.name(), window.summary());
            }
        }
        for managed in &self.tables {
            if let Some(maintenance) = TableMaintenance::open(&self.lake, managed).await? {
                self.jobs.extend(maintenance.finish().await?);
            }
        }
        self.jobs.append(&mut self.loads.runs);
        record(&self.lake, &self.loads_table, &self.loads.pipeline, self.jobs).await?;
        runs::record_findings(&self.lake, &self.loads_table, &self.loads.pipeline, self.loads.drifts).await?;
        let summary = |name| summaries.remove(&name).unwrap_or_else(|| format!("{name}: {NOT_COMPUTED}"));
        Ok((self.windows.into_iter().map(summary).collect(), self.lock))
    }
}

/// `tidemark rebuild` in a folder of `run`: discards the window's results and state, and computes it from the stream's
/// rows in the lake. If some or all of those are gone, it goes on only with `partial`. Returns a summary line.
pub async fn rebuild(window: &Arc<Window>, data: &DataFolder, partial: bool) -> Result<String> {
    let _lock = lock(data)?;
    let lake = data.lake()?;
    ensure!(window.table.sinks.lake, "{} is {NOT_COMPUTED}", window.table);
    check_storage(&window.stream, &lake, data).await?;
    if !window.stream.table.sinks.lake {
        return direct::start_afresh(window, &lake, &data.path, partial).await;
    }
    lake.check(&window.stream.table).await?;
    let horizon = lake.log(&window.stream.table).await?.and_then(|log| log.drops().horizon.clone());
    if let Some(horizon) = horizon
        && !partial
    {
        let stream = &window.stream.table;
        bail!(
            "the rows of {stream} before {horizon} have expired, and their windows would go. Nothing was changed; add --partial to go on"
        );
    }
    WindowTables::replace(&lake, window, &data.path).await?;
    let mut tables = WindowTables::open(&lake, window, &data.path, Budget::default()).await?;
    tables.sweep().await?;
    tables.catch_up(&lake).await?;
    Ok(tables.summary())
}

/// Fails if a stream's `lake` setting has changed, or if it looks up a stream with `lake: false`. Without a topic, the
/// lake is the only place where `run` has a stream's rows.
async fn check_storage(stream: &Stream, lake: &Lake, data: &DataFolder) -> Result<()> {
    let table = &stream.table;
    if let Some(lookup) = stream.lookups.iter().find(|lookup| !lookup.from.sinks.lake) {
        bail!("{table} looks up {}, which `run` reads from the lake; remove its `lake: false`", lookup.from);
    }
    let has_setting_changed = if table.sinks.lake {
        WriteAheadLog::path(table, &data.path).exists()
    } else {
        lake.log(table).await?.is_some()
    };
    ensure!(
        !has_setting_changed,
        "{table} has been loaded with `lake: {}`, which cannot change under `run`; change it back, or use another --data folder",
        !table.sinks.lake
    );
    Ok(())
}

/// Takes the folder's lock if the folder belongs to `run`.
pub fn lock_if_owner(data: &DataFolder) -> Result<Option<File>> {
    match data.owner() {
        Owner::Run => Ok(Some(lock(data)?)),
        Owner::Services => Ok(None),
    }
}

fn lock(data: &DataFolder) -> Result<File> {
    let lock = try_lock(&data.path.join("run.lock"))?;
    lock.with_context(|| format!("another `tidemark run` is using {}; wait for it to end", data.path.display()))
}

async fn progress(table: &mut Writer) -> Result<i64> {
    Ok(table.log_mut().app_version(PROGRESS).await?.unwrap_or(0))
}

/// Commits, and moves the table's progress on to `to`.
async fn commit(table: &mut Writer, commit: Commit, to: i64) -> Result<()> {
    let from = progress(table).await?;
    let app_transactions = vec![AppTransaction { name: PROGRESS.to_owned(), from: Some(from), to: to.max(from) }];
    Ok(table.commit(&Commit { app_transactions, ..commit }).await?)
}
