//! Rows that a stream accepts: those of a sample with the present time, or else invented ones.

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
use tidemark_types::{Timestamp, Value, View};

use super::invent;
use crate::file;

const MAX_SAMPLE_ROWS: usize = 100_000;
/// So many tries in a row without one good row mean that the rules cannot be met by chance.
const MAX_FRUITLESS: usize = 2000;

type Cells = Map<String, Json>;

pub struct Rows<'a> {
    stream: &'a Arc<Stream>,
    sample: Vec<Cells>,
    options: Options,
    rng: StdRng,
}

/// A file beside the pipeline's that is named after the stream, or is the `sample` of its only one.
pub fn sample_beside(file: &Path, pipeline: &Pipeline, stream: &Stream) -> Option<PathBuf> {
    let folder = if file.is_dir() { file } else { file.parent()? };
    let names = [Some(stream.table.name.as_str()), (pipeline.streams.len() == 1).then_some("sample")];
    let files = names
        .into_iter()
        .flatten()
        .flat_map(|name| ["csv", "tsv", "jsonl", "json"].map(|kind| format!("{name}.{kind}")));
    files.map(|name| folder.join(name)).find(|path| path.is_file())
}

impl<'a> Rows<'a> {
    pub fn new(stream: &'a Arc<Stream>, sample: Option<&Path>, seed: u64) -> Result<Self> {
        let options = Options::new(Limits::default(), &std::env::temp_dir());
        let read = |path: &Path| read_sample(stream, path, &options).with_context(|| path.display().to_string());
        Ok(Self { stream, sample: sample.map_or(Ok(Vec::new()), read)?, options, rng: StdRng::seed_from_u64(seed) })
    }

    /// JSON Lines. Each row has been through the stream's own rules, but for its lookups.
    pub fn lines(&mut self, mut count: usize) -> Result<Vec<u8>> {
        let (mut lines, mut fruitless) = (Vec::new(), 0);
        while count > 0 {
            let drafts: Vec<_> = (0..count.max(fruitless).min(MAX_FRUITLESS)).map(|_| self.draft()).collect();
            let (good, error) = self.judge(&drafts)?;
            fruitless = if good.is_empty() { fruitless + drafts.len() } else { 0 };
            if fruitless >= MAX_FRUITLESS {
                let why = error.map_or("`where` drops them".to_owned(), |it| {
                    format!("{} {}", it.column.unwrap_or_default(), it.reason)
                });
                bail!(
                    "no row made up for {} passes its rules ({}); name a file of good rows with --like",
                    self.stream.table,
                    why.trim()
                );
            }
            for (_, draft) in (1..).zip(drafts).filter(|(line, _)| good.contains(line)).take(count) {
                lines.extend(draft.into_bytes());
                count -= 1;
            }
        }
        Ok(lines)
    }

    fn draft(&mut self) -> String {
        let mut cells = self.sample.choose(&mut self.rng).cloned().unwrap_or_default();
        for field in &self.stream.fields {
            let is_time = field.column.name == self.stream.time;
            if is_time || self.sample.is_empty() {
                let is_key = self.stream.table.has_primary_key && self.stream.table.key.contains(&field.column.name);
                let role = if is_time {
                    invent::Role::Time
                } else if is_key {
                    invent::Role::Identity
                } else {
                    invent::Role::Other
                };
                cells.insert(field.column.name.clone(), invent::cell(field, role, &mut self.rng));
            }
        }
        format!("{}\n", Json::Object(cells))
    }

    /// The lines that are accepted, and why one of the others is not.
    fn judge(&self, drafts: &[String]) -> Result<(HashSet<i64>, Option<RowError>)> {
        let input = Input::from(drafts.concat().into_bytes());
        let load =
            Load::new(uuid::Uuid::nil(), self.stream, Origin::of(LoadSource::Http, None, &input, Timestamp::now())?);
        let chunk = Survey::of_form(self.stream, &input, &self.options)?.reader()?.next_chunk(&load)?;
        let lines = View::named(&chunk.rows, columns::LINE)?;
        let line = |row| if let Value::Int(line) = lines.get(row) { Some(line) } else { None };
        Ok(((0..chunk.rows.num_rows()).filter_map(line).collect(), chunk.errors.into_iter().next()))
    }
}

fn read_sample(stream: &Arc<Stream>, path: &Path, options: &Options) -> Result<Vec<Cells>> {
    let (input, _) = file::open(path, &options.scratch)?;
    let (mut reader, mut sample) = (Survey::of_form(stream, &input, options)?.reader()?, Vec::new());
    while let Some((_, cells)) = reader.next_named()?.filter(|_| sample.len() < MAX_SAMPLE_ROWS) {
        sample.extend(cells.map(|cells| serde_json::from_str::<Cells>(&cells)).transpose()?);
    }
    Ok(sample)
}
