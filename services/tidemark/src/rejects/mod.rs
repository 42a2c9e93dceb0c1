//! `tidemark rejects`.
//!
//! A reject is known by the load and line that it first came in, as `LOAD:LINE`. A row that is replayed carries that in
//! `_replay_of`, whether it is taken or rejected once more. So nothing records that a reject is done with but the row
//! that it became, and the two cannot disagree.

mod batch;
mod export;
mod history;
mod list;
mod outdated;
mod replay;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use futures::TryStreamExt;
use history::History;
use tidemark_kafka::{Cluster, Subscription};
use tidemark_lake::Lake;
use tidemark_pipeline::{Pipeline, Stream, nearest};
use tokio::runtime::Handle;

use crate::cli::{RejectsAction, Selection};
use crate::data_folder::{DataFolder, Owner};
use crate::deployment;

const PATIENCE: Duration = Duration::from_secs(60);

/// A stream's rejects, where they are stored.
struct Rejects<'a> {
    selection: &'a Selection,
    pipeline: Pipeline,
    stream: Arc<Stream>,
    data: DataFolder,
    lake: Lake,
    runtime: &'a Handle,
}

/// One that is still open, as it was last rejected.
struct Reject<'a> {
    id: &'a str,
    code: &'a str,
    column: &'a str,
    value: &'a str,
    reason: &'a str,
    original: &'a str,
    /// Empty if the row could not be split into its cells.
    cells: &'a str,
    /// Empty for a message that a consumer has rejected.
    load_id: &'a str,
    line: &'a str,
    file_name: &'a str,
    source: &'a str,
}

pub fn rejects(action: &RejectsAction, runtime: &Handle) -> Result<ExitCode> {
    match action {
        RejectsAction::List { selection, json } => list::list(&Rejects::open(selection, runtime)?, *json),
        RejectsAction::Export { selection, output } => {
            export::export(&Rejects::open(selection, runtime)?, output.as_deref())
        }
        RejectsAction::Replay { selection, file, client, json } => {
            replay::replay(&Rejects::open(selection, runtime)?, file.as_deref(), client, *json)
        }
    }
}

impl<'a> Rejects<'a> {
    fn open(selection: &'a Selection, runtime: &'a Handle) -> Result<Self> {
        let data = DataFolder::open(&selection.data.path)?;
        let (name, stream) = selection.stream.split_once('.').context("name the stream like PIPELINE.STREAM")?;
        let pipeline = match &selection.pipeline {
            Some(path) => Pipeline::load(path)?,
            None => deployment::pipeline(name, &data.path)?,
        };
        let known = || nearest(stream, pipeline.streams.iter().map(|known| known.table.name.as_str()));
        let stream =
            pipeline.stream(stream).with_context(|| format!("`{name}` has no stream `{stream}`; {}", known()))?;
        Ok(Self { selection, stream: Arc::clone(stream), pipeline, lake: data.lake()?, data, runtime })
    }

    /// `None` in a folder of `tidemark run`.
    fn cluster(&self) -> Result<Option<Cluster>> {
        (self.data.owner() == Owner::Services)
            .then(|| deployment::cluster(&self.selection.kafka, &self.data.path))
            .transpose()
    }

    /// Reads the stream's loads, and then waits until the lake has the rows and rejects of them all.
    fn catch_up(&self) -> Result<History> {
        let Some(cluster) = self.cluster()? else { return History::in_lake(self) };
        let history = History::in_topic(self, &cluster)?;
        for table in [&self.stream.table, &self.stream.rejects].into_iter().filter(|table| table.lake) {
            cluster.await_consumer(&Subscription::lake(table), &cluster.extents(&table.topic.name)?, PATIENCE)?;
        }
        Ok(history)
    }

    /// For looking only: with the services stopped, the lake as it is will do.
    fn catch_up_if_running(&self) -> Result<History> {
        if self.cluster().is_ok() { self.catch_up() } else { Ok(History::default()) }
    }

    /// Visits the selected ones that are open, in the order in which they first came.
    fn each(&self, history: &History, mut visit: impl FnMut(Reject<'_>) -> Result<()>) -> Result<()> {
        let table = &self.stream.table;
        let replayed = format!(
            "SELECT _replay_of AS taken FROM {} WHERE _replay_of IS NOT NULL",
            table.sql_name_of_all_versions()
        );
        let still_open = if table.lake { format!("LEFT ANTI JOIN ({replayed}) ON id = taken") } else { String::new() };
        let sql = format!(
            "SELECT id, code, \"column\", value, reason, first_original, cells, _load_id, _line, _file_name, first_source
             FROM (SELECT *, row_number() OVER (PARTITION BY id ORDER BY _load_id DESC) AS age,
                          first_value(_source) OVER (PARTITION BY id ORDER BY _load_id) AS first_source,
                          first_value(original) OVER (PARTITION BY id ORDER BY _load_id) AS first_original,
                          first_value(_line) OVER (PARTITION BY id ORDER BY _load_id) AS first_line
                   FROM (SELECT *, coalesce(_replay_of, _load_id || ':' || _line,
                                            _topic || '/' || _partition || '@' || _offset || coalesce('#' || _line, '')) AS id
                         FROM {}))
             {still_open} WHERE age = 1 ORDER BY split_part(id, ':', 1), first_line",
            self.stream.rejects.sql_name()
        );
        let Selection { load, code: wanted_code, column: wanted_column, .. } = self.selection;
        self.query(&sql, |[id, code, column, value, reason, original, cells, load_id, line, file_name, source]| {
            let (first_load, line) = id.split_once(':').filter(|_| !load_id.is_empty()).unwrap_or((load_id, line));
            let is = |wanted: &Option<String>, found: &str| wanted.as_ref().is_none_or(|wanted| wanted == found);
            let is_selected =
                (is(load, first_load) || is(load, load_id)) && is(wanted_code, code) && is(wanted_column, column);
            if !is_selected || history.is_superseded(first_load) {
                return Ok(());
            }
            visit(Reject { id, code, column, value, reason, original, cells, load_id, line, file_name, source })
        })
    }

    /// Every value comes as text, and null as an empty one.
    fn query<const N: usize>(&self, sql: &str, mut visit: impl FnMut([&str; N]) -> Result<()>) -> Result<()> {
        let mut batches = self.runtime.block_on(self.lake.query(sql))?;
        while let Some(rows) = self.runtime.block_on(batches.try_next())? {
            each_row(rows.columns(), &mut visit)?;
        }
        Ok(())
    }
}

/// Null becomes the empty text.
fn as_texts(columns: &[ArrayRef]) -> Result<Vec<StringArray>> {
    let texts =
        |column| Ok(cast(column, &DataType::Utf8)?.as_string::<i32>().iter().map(|text| text.or(Some(""))).collect());
    columns.iter().map(|column| texts(column.as_ref())).collect()
}

fn each_row<const N: usize>(columns: &[ArrayRef], visit: &mut impl FnMut([&str; N]) -> Result<()>) -> Result<()> {
    let texts = as_texts(columns)?;
    (0..texts[0].len()).try_for_each(|row| visit(std::array::from_fn(|column| texts[column].value(row))))
}

impl Reject<'_> {
    /// Like `price must be at least 0`.
    fn why(&self) -> String {
        [self.column, self.reason].join(" ").trim().to_owned()
    }
}
