//! A pipeline that fits a file. The whole file is read, since the one value that rules a type out may be the last.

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

use super::column::{Choice, Profile};
use super::yaml::Draft;
use super::{Scaffold, summary};
use crate::text::shell_word;
use crate::{file, report};

/// Leaves room for `_hourly_late` within the length of a table's name.
const MAX_NAME: usize = 44;
const RESERVED: [&str; 10] =
    ["tidemark", "raw", "information_schema", "ingest_date", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"];

/// What trying the draft on the file has shown.
#[derive(Default)]
struct Corrections {
    /// The columns whose `1.234` is not a whole number.
    fractional: HashSet<String>,
    /// By column, for `two_digit_years`.
    first_years: HashMap<String, i32>,
    doubts: Vec<Doubt>,
}

/// All that a draft is made from.
struct Drafter {
    pipeline: String,
    stream: String,
    outline: InferredSchema,
    profiles: Vec<Profile>,
}

pub(super) fn scaffold(path: &Path, folder: &Path, options: &Options) -> Result<Scaffold> {
    file::check(path)?;
    let (input, file_name) = file::open(path, &options.scratch)?;
    let unreadable = || format!("cannot make a pipeline from {}", path.display());
    let outline = InferredSchema::of(&input, options).with_context(unreadable)?;
    let folder_name = std::path::absolute(folder)?.file_name().map(|name| name.to_string_lossy().into_owned());
    let pipeline = name(&folder_name.unwrap_or_default(), "pipeline");
    let stream = name(stem(file_name.as_deref()), "rows");
    let mut drafter = Drafter { pipeline, stream, profiles: profiles(&outline), outline };
    drafter.profile(&input, options).with_context(unreadable)?;
    let (corrections, trial) = drafter.correct(&input, options)?;

    let remarks = corrections.doubts.iter().flat_map(|Doubt { column, settings }| {
        [format!("# `{column}` has values with two readings. Take the # off one of these:")]
            .into_iter()
            .chain(settings.iter().map(|setting| format!("# {setting}")))
    });
    let draft = drafter.draft(&corrections, remarks.collect());
    let Drafter { pipeline, stream, .. } = &drafter;
    let mut lines = Vec::new();
    if let (Some(read_as), Some(rows)) = (&trial.receipt.read_as, &trial.first_rows) {
        lines.push(summary::reading(read_as, rows)?);
    }
    lines.push(report::receipt(
        &format!("Tried with {}", path.display()),
        &format!("{pipeline}.{stream}"),
        &trial.receipt,
    ));
    lines.extend(summary::doubts(&draft));
    let [data, folder, path] = [&folder.join("data"), folder, path].map(shell_word);
    lines.push(format!(
        "Nothing has been loaded. To load it:\n  tidemark run {folder} --input {stream}={path} --data {data}"
    ));
    Ok(Scaffold { files: vec![("pipeline.yaml".into(), draft.write()?.into())], next: lines.join("\n") })
}

impl Drafter {
    fn draft(&self, corrections: &Corrections, remarks: Vec<String>) -> Draft<'_> {
        let choose = |profile: &Profile| {
            let choice =
                Choice { two_digit_years: corrections.first_years.get(&profile.name).copied(), ..profile.choose() };
            let is_fractional = corrections.fractional.contains(&profile.name);
            if is_fractional { Choice { ty: profile.fractional_type(), ..choice } } else { choice }
        };
        let columns = self.profiles.iter().map(|profile| (profile, choose(profile))).collect();
        Draft { pipeline: &self.pipeline, stream: &self.stream, outline: &self.outline, columns, remarks }
    }

    /// Shows each profile its column's values. Until then, every column of the draft is text.
    fn profile(&mut self, input: &Input, options: &Options) -> Result<()> {
        let as_text = |drafter: &Self| {
            let stream = compile(&drafter.draft(&Corrections::default(), Vec::new()).write()?)?;
            anyhow::Ok(Survey::of_form(&stream, input, options)?)
        };
        let mut survey = as_text(self)?;
        // A column without a name may have its first value far down.
        let unnamed = Vec::from_iter(survey.ignored_columns.iter().filter(|name| name.starts_with("column ")).cloned());
        if !unnamed.is_empty() {
            self.outline.columns.extend(unnamed);
            self.profiles = profiles(&self.outline);
            survey = as_text(self)?;
        }
        let mut reader = survey.reader()?;
        while reader.next_cells(|column, cell| self.profiles[column].add(cell))? {}
        Ok(())
    }

    /// Tries the draft on the file until nothing more is learnt. What `1.234` means shows only then, and with it whether
    /// its column is whole. Where something is left to the user, the trial that is returned is the one that it refused.
    fn correct(&self, input: &Input, options: &Options) -> Result<(Corrections, Trial)> {
        let (mut corrections, mut refused) = (Corrections::default(), None);
        loop {
            let assumed = corrections.doubts.iter().flat_map(|doubt| doubt.settings.first().cloned()).collect();
            let draft = self.draft(&corrections, assumed);
            let mut trial = trial(&compile(&draft.write()?)?, input, options)?;
            let ints = draft.columns.iter().filter(|(_, choice)| choice.ty == Type::Int && choice.unit.is_none());
            let not_whole = Vec::from_iter(ints.map(|(it, _)| it.name.clone()).filter(|it| trial.faulty.contains(it)));
            if !not_whole.is_empty() {
                corrections.fractional.extend(not_whole);
            } else if let Some((column, first_year)) = trial.unclear_century.take() {
                corrections.first_years.insert(column, first_year);
            } else if let Some(doubt) = trial.doubt.take() {
                corrections.doubts.push(doubt);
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
struct Doubt {
    column: String,
    /// Each would settle it.
    settings: Vec<String>,
}

/// What a load would come to.
struct Trial {
    receipt: Receipt,
    /// The columns for which a row or the file was refused.
    faulty: HashSet<String>,
    doubt: Option<Doubt>,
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
    let (mut faulty, mut doubt, mut unclear_century, mut first_rows) = (HashSet::new(), None, None, None);
    match Survey::of(stream, input, &load, options) {
        Ok(survey) => {
            let mut reader = survey.reader()?;
            while !load.is_done() {
                let chunk = reader.next_chunk(&load)?;
                load.absorb(&chunk, &survey);
                faulty.extend(chunk.errors.into_iter().filter_map(|error| error.column));
                first_rows.get_or_insert(chunk.rows);
            }
        }
        Err(ReadError::Refused(refusal)) => {
            load.refuse(&refusal);
            match refusal {
                Refusal::Ambiguous { column, .. } => {
                    faulty.insert(column.clone());
                    doubt = Some(Doubt { settings: settings_for(stream, &column), column });
                }
                Refusal::UnclearCentury { column, suggested, .. } => unclear_century = Some((column, suggested)),
                _ => {}
            }
        }
        Err(failure) => return Err(failure.into()),
    }
    Ok(Trial { receipt: load.receipt, faulty, doubt, unclear_century, first_rows })
}

/// Those that would each settle what a column's values mean.
fn settings_for(stream: &Stream, column: &str) -> Vec<String> {
    let field = stream.fields.iter().find(|field| field.column.name == column);
    let styles = field.and_then(|field| field.parser.open_styles()).into_iter().flatten();
    styles.map(Style::setting).map(|(key, value)| format!("{key}: {value}")).collect()
}

fn profiles(outline: &InferredSchema) -> Vec<Profile> {
    let mut taken = HashSet::new();
    let profile = |(index, header): (usize, &String)| {
        let wanted = name(header, &format!("column_{}", index + 1));
        let names = [wanted.clone()].into_iter().chain((2..).map(|number| format!("{wanted}_{number}")));
        let free = names.into_iter().find(|name| taken.insert(name.clone())).unwrap_or_default();
        Profile::new(free, header.clone(), outline.declared.get(header).copied())
    };
    outline.columns.iter().enumerate().map(profile).collect()
}

/// A file's name without its extensions and its date.
fn stem(file_name: Option<&str>) -> &str {
    let extensions = [
        ".gz", ".zst", ".bz2", ".xz", ".zip", ".xls", ".ods", ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson",
        ".xlsx", ".parquet", ".avro",
    ];
    let stem = extensions.iter().fold(file_name.unwrap_or_default(), |name, extension| {
        name.split_at_checked(name.len().saturating_sub(extension.len()))
            .filter(|(_, end)| end.eq_ignore_ascii_case(extension))
            .map_or(name, |(stem, _)| stem)
    });
    let undated = stem.trim_end_matches(|c: char| !c.is_alphabetic());
    if stem.len() - undated.len() >= 6 { undated } else { stem }
}

/// Text as a name that Tidemark takes, or else `fallback`.
fn name(text: &str, fallback: &str) -> String {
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
