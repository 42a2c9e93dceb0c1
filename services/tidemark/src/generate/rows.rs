//! Generates rows that a stream accepts: rows of a sample file with the present time, or else invented ones.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rand::prelude::*;
use serde_json::{Map, Value as Json};
use tidemark_config::Pipeline;
use tidemark_files::{Input, Limits, Load, Options, Origin, Survey};
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, RowError, columns};
use tidemark_types::{ColumnView, Timestamp, Value};

use super::invent;
use crate::file;

const MAX_SAMPLE_ROWS: usize = 100_000;
/// This many rejected candidates in a row mean that the rules cannot be met by chance.
const MAX_FAILURES: usize = 2000;

type Cells = Map<String, Json>;

pub struct RowGenerator<'a> {
    stream: &'a Arc<Stream>,
    /// The rows to copy. Empty if rows are to be invented.
    sample: Vec<Cells>,
    options: Options,
    rng: StdRng,
}

/// Finds a sample beside the pipeline file: a file named after the stream, or named `sample` if it is the only stream.
pub fn sample_beside(file: &Path, pipeline: &Pipeline, stream: &Stream) -> Option<PathBuf> {
    let folder = if file.is_dir() { file } else { file.parent()? };
    let names = [Some(stream.table.name.as_str()), (pipeline.streams.len() == 1).then_some("sample")];
    let files = names
        .into_iter()
        .flatten()
        .flat_map(|name| ["csv", "tsv", "jsonl", "json"].map(|kind| format!("{name}.{kind}")));
    files.map(|name| folder.join(name)).find(|path| path.is_file())
}

impl<'a> RowGenerator<'a> {
    pub fn new(stream: &'a Arc<Stream>, sample: Option<&Path>, seed: u64) -> Result<Self> {
        let options = Options::new(Limits::default(), &std::env::temp_dir());
        let sample = match sample {
            Some(path) => read_sample(stream, path, &options).with_context(|| path.display().to_string())?,
            None => Vec::new(),
        };
        Ok(Self { stream, sample, options, rng: StdRng::seed_from_u64(seed) })
    }

    /// Returns `count` rows as JSON Lines. Each row has passed the stream's rules, except for its lookups.
    pub fn lines(&mut self, mut count: usize) -> Result<Vec<u8>> {
        let mut lines = Vec::new();
        let mut failures = 0;
        while count > 0 {
            // The batch doubles while all its candidates fail, so that rules which are seldom met take few calls of
            // `validate`.
            let batch_size = count.max(failures).min(MAX_FAILURES);
            let candidates: Vec<_> = (0..batch_size).map(|_| self.candidate()).collect();
            let (accepted, error) = self.validate(&candidates)?;
            failures = if accepted.is_empty() { failures + candidates.len() } else { 0 };
            if failures >= MAX_FAILURES {
                let why = match error {
                    Some(error) => format!("{} {}", error.column.unwrap_or_default(), error.reason),
                    None => "`where` drops them".to_owned(),
                };
                bail!(
                    "no row made up for {} passes its rules ({}); name a file of good rows with --like",
                    self.stream.table,
                    why.trim()
                );
            }
            for (_, candidate) in (1..).zip(candidates).filter(|(line, _)| accepted.contains(line)).take(count) {
                lines.extend(candidate.into_bytes());
                count -= 1;
            }
        }
        Ok(lines)
    }

    /// One line of JSON, which may still break the stream's rules.
    fn candidate(&mut self) -> String {
        let mut cells = self.sample.choose(&mut self.rng).cloned().unwrap_or_default();
        for field in &self.stream.fields {
            let is_time = field.column.name == self.stream.time;
            if is_time || self.sample.is_empty() {
                let is_key = self.stream.table.has_primary_key && self.stream.table.key.contains(&field.column.name);
                let role = if is_time {
                    invent::Role::Time
                } else if is_key {
                    invent::Role::PrimaryKey
                } else {
                    invent::Role::Other
                };
                cells.insert(field.column.name.clone(), invent::cell(field, role, &mut self.rng));
            }
        }
        format!("{}\n", Json::Object(cells))
    }

    /// Returns the numbers, counted from 1, of the lines that the stream accepts, and the first error among the others.
    fn validate(&self, candidates: &[String]) -> Result<(HashSet<i64>, Option<RowError>)> {
        let input = Input::from(candidates.concat().into_bytes());
        let origin = Origin::of(LoadSource::Http, None, &input, Timestamp::now())?;
        let load = Load::new(uuid::Uuid::nil(), self.stream, origin);
        let chunk = Survey::of_format_only(self.stream, &input, &self.options)?.reader()?.next_chunk(&load)?;
        let lines = ColumnView::named(&chunk.rows, columns::LINE)?;
        let line = |row| if let Value::Int(line) = lines.get(row) { Some(line) } else { None };
        let accepted = (0..chunk.rows.num_rows()).filter_map(line).collect();
        Ok((accepted, chunk.errors.into_iter().next()))
    }
}

fn read_sample(stream: &Arc<Stream>, path: &Path, options: &Options) -> Result<Vec<Cells>> {
    let (input, _) = file::open(path, &options.scratch)?;
    let mut reader = Survey::of_format_only(stream, &input, options)?.reader()?;
    let mut sample = Vec::new();
    while let Some((_, cells)) = reader.next_row_as_json()?
        && sample.len() < MAX_SAMPLE_ROWS
    {
        if let Some(cells) = cells {
            sample.push(serde_json::from_str::<Cells>(&cells)?);
        }
    }
    Ok(sample)
}
