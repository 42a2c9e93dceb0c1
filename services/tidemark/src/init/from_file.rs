//! A pipeline that fits a file. The whole file is read, since the one value that rules a type out may be the last.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tidemark_pipeline::{Pipeline, Source, Stream};
use tidemark_reader::{Input, Load, Options, Origin, Outline, ReadError, Receipt, Refusal, Survey, ascii_words};
use tidemark_values::{Timestamp, Type};

use super::Scaffold;
use super::column::{Choice, Profile};
use super::yaml::Draft;
use crate::text::shell_word;
use crate::{file, report};

/// Leaves room for `_hourly_late` within the length of a table's name.
const MAX_NAME: usize = 44;
const RESERVED: [&str; 10] =
    ["tidemark", "raw", "information_schema", "ingest_date", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"];

pub(super) fn scaffold(path: &Path, folder: &Path, options: &Options) -> Result<Scaffold> {
    file::check(path)?;
    let (input, file_name) = file::open(path, &options.scratch)?;
    let unreadable = || format!("cannot make a pipeline from {}", path.display());
    let outline = Outline::of(&input, options).with_context(unreadable)?;
    let folder_name = std::path::absolute(folder)?.file_name().map(|name| name.to_string_lossy().into_owned());
    let (pipeline, stream) =
        (name(&folder_name.unwrap_or_default(), "pipeline"), name(stem(file_name.as_deref()), "rows"));
    let mut profiles = profiles(&outline);
    let draft = |profiles: &[Profile], choose: &dyn Fn(&Profile) -> Choice, remarks| {
        let columns = profiles.iter().map(|profile| (profile, choose(profile))).collect();
        anyhow::Ok(Draft { pipeline: &pipeline, stream: &stream, outline: &outline, columns, remarks }.write()?)
    };

    let as_text = compile(&draft(&profiles, &|_| Choice { ty: Type::Text, format: None, unit: None }, Vec::new())?)?;
    let mut reader =
        Survey::of_form(&as_text, &input, options).and_then(|survey| survey.reader()).with_context(unreadable)?;
    while reader.next_cells(|column, cell| profiles[column].add(cell))? {}

    // The draft is tried on the file. What `1.234` means shows only then, and with it whether its column is whole.
    let (mut fractional, mut doubts, mut refused) = (HashSet::new(), Vec::<Doubt>::new(), None);
    let receipt = loop {
        let assumed = doubts.iter().flat_map(|doubt| doubt.settings.first().cloned()).collect();
        let stream = compile(&draft(&profiles, &|profile| widened(profile, &fractional), assumed)?)?;
        let Trial { receipt, faulty, doubt } = trial(&stream, &input, options)?;
        let is_int = |profile: &&Profile| {
            let choice = widened(profile, &fractional);
            choice.ty == Type::Int && choice.unit.is_none()
        };
        let ints = profiles.iter().filter(is_int).map(|profile| profile.name.clone());
        match (ints.filter(|name| faulty.contains(name)).collect::<Vec<_>>(), doubt) {
            (more, _) if !more.is_empty() => fractional.extend(more),
            (_, Some(doubt)) => {
                doubts.push(doubt);
                refused.get_or_insert(receipt);
            }
            (_, None) => break refused.unwrap_or(receipt),
        }
    };
    let remarks = doubts.iter().flat_map(|Doubt { column, settings }| {
        [format!("# `{column}` has values with two readings. Take the # off one of these:")]
            .into_iter()
            .chain(settings.iter().map(|setting| format!("# {setting}")))
    });
    let text = draft(&profiles, &|profile| widened(profile, &fractional), remarks.collect())?;
    let tried = report::receipt(&format!("Tried with {}", path.display()), &format!("{pipeline}.{stream}"), &receipt);
    let [data, folder, path] = [&folder.join("data"), folder, path].map(shell_word);
    let next = format!(
        "{tried}\nNothing has been loaded. To load it:\n  tidemark run {folder} --input {stream}={path} --data {data}"
    );
    Ok(Scaffold { files: vec![("pipeline.yaml".into(), text.into())], next })
}

fn widened(profile: &Profile, fractional: &HashSet<String>) -> Choice {
    let choice = profile.choose();
    if fractional.contains(&profile.name) { Choice { ty: Type::Float, ..choice } } else { choice }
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
}

fn trial(stream: &Arc<Stream>, input: &Input, options: &Options) -> Result<Trial> {
    let origin =
        Origin { source: Source::File, file_name: None, digest: String::new(), bytes: 0, arrived: Timestamp::now() };
    let (mut load, mut faulty) = (Load::new(uuid::Uuid::nil(), stream, origin), HashSet::new());
    let survey = match Survey::of_form(stream, input, options) {
        Err(ReadError::Refused(refusal)) => {
            load.refuse(&refusal);
            let Refusal::Ambiguous { column, .. } = refusal else {
                return Ok(Trial { receipt: load.receipt, faulty, doubt: None });
            };
            let styles = stream
                .fields
                .iter()
                .filter(|field| field.column.name == column)
                .filter_map(|field| field.parser.open_styles());
            let settings =
                styles.flatten().map(|style| style.setting()).map(|(key, value)| format!("{key}: {value}")).collect();
            faulty.insert(column.clone());
            return Ok(Trial { receipt: load.receipt, faulty, doubt: Some(Doubt { column, settings }) });
        }
        surveyed => surveyed?,
    };
    let mut reader = survey.reader()?;
    while !load.is_done() {
        let chunk = reader.next_chunk(&load)?;
        load.absorb(&chunk, &survey);
        faulty.extend(chunk.errors.into_iter().filter_map(|error| error.column));
    }
    Ok(Trial { receipt: load.receipt, faulty, doubt: None })
}

fn profiles(outline: &Outline) -> Vec<Profile> {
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
    let extensions =
        [".gz", ".zst", ".zip", ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".xlsx", ".parquet", ".avro"];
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
