//! Takes a data file, and gives a pipeline that fits it. The whole file is read, since the one value that rules a type
//! out may be the last.
//!
//! The pipeline starts as a *draft*, made from a *profile* of each column's values. A *trial* is a dry run of loading
//! the file with the draft, and what it shows corrects the draft.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use tidemark_config::Pipeline;
use tidemark_files::{InferredSchema, Input, Load, Options, Origin, ReadError, Refusal, Survey, ascii_words};
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, Receipt};
use tidemark_types::{Style, Timestamp, Type};

use super::column::ColumnProfile;
use super::yaml::PipelineDraft;
use super::{Scaffold, summary};
use crate::text::shell_word;
use crate::{file, report};

/// Leaves room for `_hourly_late` within the length of a table's name.
const MAX_NAME: usize = 44;
/// Names that a pipeline, stream or column cannot have: Tidemark's own, and Postgres's system names.
const RESERVED: [&str; 10] =
    ["tidemark", "raw", "information_schema", "ingest_date", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"];

/// What trying the draft on the file has shown.
#[derive(Default)]
struct Corrections {
    /// The columns that were taken for integers, because `1.234` can mean 1234, and that the trial could not read as
    /// such.
    fractional: HashSet<String>,
    /// The value of `two_digit_years`, by column.
    first_years: HashMap<String, i32>,
    /// The columns whose values have two readings, such as `01/02/2025`, between which the user has to choose.
    ambiguities: Vec<Ambiguity>,
}

/// All that a draft is made from.
struct DraftBuilder {
    pipeline: String,
    stream: String,
    schema: InferredSchema,
    profiles: Vec<ColumnProfile>,
}

pub(super) fn scaffold(path: &Path, folder: &Path, options: &Options) -> Result<Scaffold> {
    file::check(path)?;
    let (input, file_name) = file::open(path, &options.scratch)?;
    let unreadable = || format!("cannot make a pipeline from {}", path.display());
    let schema = InferredSchema::of(&input, options).with_context(unreadable)?;
    let folder_name = std::path::absolute(folder)?.file_name().map(|name| name.to_string_lossy().into_owned());
    let pipeline = valid_name(&folder_name.unwrap_or_default(), "pipeline");
    let stream = valid_name(stem(file_name.as_deref()), "rows");
    let mut builder = DraftBuilder { pipeline, stream, profiles: profiles(&schema), schema };
    builder.profile(&input, options).with_context(unreadable)?;
    let (corrections, trial) = builder.correct(&input, options)?;

    let mut remarks = Vec::new();
    for Ambiguity { column, settings } in &corrections.ambiguities {
        remarks.push(format!("# `{column}` has values with two readings. Take the # off one of these:"));
        remarks.extend(settings.iter().map(|setting| format!("# {setting}")));
    }
    let draft = builder.draft(&corrections, remarks);
    let DraftBuilder { pipeline, stream, .. } = &builder;
    let mut lines = Vec::new();
    if let (Some(read_as), Some(rows)) = (&trial.receipt.read_as, &trial.first_rows) {
        lines.push(summary::reading(read_as, rows)?);
    }
    lines.push(report::receipt(
        &format!("Tried with {}", path.display()),
        &format!("{pipeline}.{stream}"),
        &trial.receipt,
    ));
    lines.extend(summary::uncertain_guesses(&draft));
    let data = shell_word(&folder.join("data"));
    let folder = shell_word(folder);
    let path = shell_word(path);
    lines.push(format!(
        "Nothing has been loaded. To load it:\n  tidemark run {folder} --input {stream}={path} --data {data}"
    ));
    Ok(Scaffold { files: vec![("pipeline.yaml".into(), draft.write()?.into())], next_steps: lines.join("\n") })
}

impl DraftBuilder {
    fn draft(&self, corrections: &Corrections, remarks: Vec<String>) -> PipelineDraft<'_> {
        let choose = |profile: &ColumnProfile| {
            let mut choice = profile.choose();
            choice.two_digit_years = corrections.first_years.get(&profile.name).copied();
            if corrections.fractional.contains(&profile.name) {
                choice.ty = profile.fractional_type();
            }
            choice
        };
        let columns = self.profiles.iter().map(|profile| (profile, choose(profile))).collect();
        PipelineDraft { pipeline: &self.pipeline, stream: &self.stream, schema: &self.schema, columns, remarks }
    }

    /// Feeds each profile its column's values. Reading the file takes a stream, so this uses the draft of the empty
    /// profiles, in which every column is text.
    fn profile(&mut self, input: &Input, options: &Options) -> Result<()> {
        let as_text = |builder: &Self| {
            let stream = compile(&builder.draft(&Corrections::default(), Vec::new()).write()?)?;
            anyhow::Ok(Survey::of_format_only(&stream, input, options)?)
        };
        let mut survey = as_text(self)?;
        // `InferredSchema` looks only at the start of the file. The survey reads all of it, and may find further
        // columns without a header, which it calls `column 7` and so on.
        let unnamed = Vec::from_iter(survey.ignored_columns.iter().filter(|name| name.starts_with("column ")).cloned());
        if !unnamed.is_empty() {
            self.schema.columns.extend(unnamed);
            self.profiles = profiles(&self.schema);
            survey = as_text(self)?;
        }
        let mut reader = survey.reader()?;
        while reader.next_cells(|column, cell| self.profiles[column].add(cell))? {}
        Ok(())
    }

    /// Tries the draft on the file, and corrects it, until no new correction turns up. A profile sees one value at a
    /// time; only a trial settles whether a column's `1.234` is 1234 or a fraction.
    ///
    /// Returns the corrections and the trial to show to the user. That is the last trial or, if an ambiguity is left
    /// for the user to resolve, the first trial that an ambiguity stopped.
    fn correct(&self, input: &Input, options: &Options) -> Result<(Corrections, Trial)> {
        let mut corrections = Corrections::default();
        let mut refused = None;
        loop {
            // To get past an ambiguity, and find what else is wrong, the trial assumes its first reading.
            let assumed =
                corrections.ambiguities.iter().flat_map(|ambiguity| ambiguity.settings.first().cloned()).collect();
            let draft = self.draft(&corrections, assumed);
            let mut trial = trial(&compile(&draft.write()?)?, input, options)?;
            let ints = draft.columns.iter().filter(|(_, choice)| choice.ty == Type::Int && choice.unit.is_none());
            let int_names = ints.map(|(column, _)| column.name.clone());
            let not_whole = Vec::from_iter(int_names.filter(|name| trial.failed_columns.contains(name)));
            if !not_whole.is_empty() {
                corrections.fractional.extend(not_whole);
            } else if let Some((column, first_year)) = trial.unclear_century.take() {
                corrections.first_years.insert(column, first_year);
            } else if let Some(ambiguity) = trial.ambiguity.take() {
                corrections.ambiguities.push(ambiguity);
                refused.get_or_insert(trial);
            } else {
                return Ok((corrections, refused.unwrap_or(trial)));
            }
        }
    }
}

fn compile(text: &str) -> Result<Arc<Stream>> {
    Ok(Pipeline::parse(text, Path::new("the draft"))?.streams.swap_remove(0))
}

/// A column whose values have two readings.
struct Ambiguity {
    column: String,
    /// The settings that would each resolve the ambiguity.
    settings: Vec<String>,
}

/// The outcome of a dry run of the load.
struct Trial {
    receipt: Receipt,
    /// The columns for which a row or the file was refused.
    failed_columns: HashSet<String>,
    ambiguity: Option<Ambiguity>,
    /// A column whose years of two digits would lie in the future, and the likeliest `two_digit_years` for it.
    unclear_century: Option<(String, i32)>,
    first_rows: Option<RecordBatch>,
}

fn trial(stream: &Arc<Stream>, input: &Input, options: &Options) -> Result<Trial> {
    let origin = Origin {
        source: LoadSource::File,
        file_name: None,
        digest: String::new(),
        bytes: 0,
        arrived: Timestamp::now(),
    };
    let mut load = Load::new(uuid::Uuid::nil(), stream, origin);
    let mut failed_columns = HashSet::new();
    let mut ambiguity = None;
    let mut unclear_century = None;
    let mut first_rows = None;
    match Survey::of(stream, input, &load, options) {
        Ok(survey) => {
            let mut reader = survey.reader()?;
            while !load.is_done() {
                let chunk = reader.next_chunk(&load)?;
                load.add_chunk(&chunk, &survey);
                failed_columns.extend(chunk.errors.into_iter().filter_map(|error| error.column));
                first_rows.get_or_insert(chunk.rows);
            }
        }
        Err(ReadError::Refused(refusal)) => {
            load.refuse(&refusal);
            match refusal {
                Refusal::Ambiguous { column, .. } => {
                    failed_columns.insert(column.clone());
                    ambiguity = Some(Ambiguity { settings: settings_for(stream, &column), column });
                }
                Refusal::UnclearCentury { column, suggested, .. } => unclear_century = Some((column, suggested)),
                _ => {}
            }
        }
        Err(failure) => return Err(failure.into()),
    }
    Ok(Trial { receipt: load.receipt, failed_columns, ambiguity, unclear_century, first_rows })
}

/// The settings that would each settle what a column's values mean.
fn settings_for(stream: &Stream, column: &str) -> Vec<String> {
    let field = stream.fields.iter().find(|field| field.column.name == column);
    let styles = field.and_then(|field| field.parser.candidate_styles()).into_iter().flatten();
    styles.map(Style::setting).map(|(key, value)| format!("{key}: {value}")).collect()
}

/// An empty profile for each column, under a name that is valid and unique.
fn profiles(schema: &InferredSchema) -> Vec<ColumnProfile> {
    let mut taken = HashSet::new();
    let profile = |(index, header): (usize, &String)| {
        let wanted = valid_name(header, &format!("column_{}", index + 1));
        let numbered = (2..).map(|number| format!("{wanted}_{number}"));
        let mut names = std::iter::once(wanted.clone()).chain(numbered);
        let free = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
        ColumnProfile::new(free, header.clone(), schema.declared.get(header).copied())
    };
    schema.columns.iter().enumerate().map(profile).collect()
}

/// A file's name without its extensions and its date: `sales` for `sales_2025-05-13.csv.gz`. Six or more trailing
/// characters that are not letters count as a date, so `covid19` stays whole.
fn stem(file_name: Option<&str>) -> &str {
    let extensions = [
        ".gz", ".zst", ".bz2", ".xz", ".zip", ".xls", ".ods", ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson",
        ".xlsx", ".parquet", ".avro",
    ];
    let mut stem = file_name.unwrap_or_default();
    for extension in extensions {
        if let Some((rest, end)) = stem.split_at_checked(stem.len().saturating_sub(extension.len()))
            && end.eq_ignore_ascii_case(extension)
        {
            stem = rest;
        }
    }
    let undated = stem.trim_end_matches(|c: char| !c.is_alphabetic());
    if stem.len() - undated.len() >= 6 { undated } else { stem }
}

/// Turns text into a name that Tidemark accepts. Returns `fallback` if nothing of the text is left. A name that is
/// reserved, or begins with a digit or the word `pg`, gets the first letter of `fallback` as a prefix: the column
/// `2024` becomes `c_2024`.
fn valid_name(text: &str, fallback: &str) -> String {
    let name = format!("{:.MAX_NAME$}", ascii_words(text).join("_"));
    let name = name.trim_end_matches('_');
    match name.split('_').next() {
        None | Some("") => fallback.to_owned(),
        Some(first) if first.starts_with(|c: char| c.is_ascii_digit()) || first == "pg" || RESERVED.contains(&name) => {
            format!("{}_{name}", &fallback[..1])
        }
        Some(_) => name.to_owned(),
    }
}
