//! The first pass over a file.

mod quotes;
mod short_years;
mod styles;
mod tally;
mod totals;

use std::collections::BTreeMap;
use std::sync::Arc;

use encoding_rs::UTF_8;
use tally::Tally;
use tidemark_pipeline::{Dialect, Source, Stream};

use crate::json::{Framing, Json, Paths};
use crate::layout::{field_names, lacking};
use crate::plan::{Plan, Syntax};
use crate::rows::Rows;
use crate::{Input, Known, Load, Options, ReadAs, ReadError, Reader, Receipt, Refusal, SkippedLine, Status};

/// A file that has been judged whole. Reading its rows refuses nothing more.
#[derive(Clone)]
pub struct Survey {
    stream: Arc<Stream>,
    known: Known,
    pub(crate) plan: Arc<Plan>,
    pub read_as: ReadAs,
    pub ignored_columns: Vec<String>,
    pub missing_columns: Vec<String>,
    pub skipped: Vec<SkippedLine>,
    pub rows: u64,
    /// Whether the rows are sure to come as a single [`Chunk`](crate::Chunk).
    pub is_one_chunk: bool,
}

impl Survey {
    /// Where the stream takes all of a load or nothing, this also judges every row.
    pub fn of(stream: &Arc<Stream>, input: &Input, load: &Load, options: &Options) -> Result<Self, ReadError> {
        let survey = Self::new(stream, input, options, load.origin.source == Source::Replay)?;
        let replaces = stream.table.replacing.contains(&load.origin.source);
        if stream.tolerance.is_none() && !replaces {
            return Ok(survey);
        }
        let (mut trial, mut reader) = (load.clone(), survey.reader()?);
        // One good row is all that a replacement needs.
        while !trial.is_done() && (stream.tolerance.is_some() || trial.receipt.accepted == 0) {
            let chunk = reader.next_chunk(&trial)?;
            trial.absorb(&chunk, &survey);
        }
        let Receipt { status, received, rejected, errors, .. } = trial.receipt;
        match stream.tolerance.filter(|tolerance| !tolerance.allows(rejected, received)) {
            Some(allowed) => Err(Refusal::TooManyInvalid { received, rejected, allowed, errors }.into()),
            None if replaces && status == Status::Failed => {
                Err(Refusal::NothingToReplaceWith { received, errors }.into())
            }
            None => Ok(survey),
        }
    }

    /// Judges how the file is written, and none of its values.
    pub fn of_form(stream: &Arc<Stream>, input: &Input, options: &Options) -> Result<Self, ReadError> {
        Self::new(stream, input, options, false)
    }

    /// A replay is of rows that may each lack anything, which must not refuse them all.
    fn new(stream: &Arc<Stream>, input: &Input, options: &Options, is_replay: bool) -> Result<Self, ReadError> {
        let mut plan = Arc::new(Plan::choose(stream, input, options)?);
        let (mut dialect, mut encoding) = (stream.dialect.clone(), None);
        // The start of a file can mislead about its encoding and its quotes. Each is corrected at most once.
        loop {
            let mut rows = Rows::open(stream, &plan)?;
            let mut tally = Tally::new(stream, &plan);
            let ended = tally.count(&mut rows);
            let is_unsure = plan.text.is_guessed && plan.text.encoding == UTF_8;
            match is_unsure.then(|| tally.encoding.verdict(plan.text.is_from_a_mac)).transpose()? {
                Some(found) if found != UTF_8 => encoding = Some(found),
                _ if dialect.quotes.is_none() && tally.quotes.are_text(&ended) => {
                    dialect = Dialect { quotes: Some(false), ..dialect }
                }
                _ => {
                    ended?;
                    let total = tally.possible_total.take().filter(|_| tally.rows > 2);
                    let mut survey = Self::conclude(stream, &plan, tally, rows.records.paths().filter(|_| !is_replay))?;
                    if total.is_some() && survey.ends_in_sums()? {
                        survey.rows -= 1;
                        survey.skipped.extend(total);
                        survey.skipped.sort_by_key(|skipped| skipped.line);
                    }
                    return Ok(Self { known: options.known.clone(), ..survey });
                }
            }
            plan = Arc::new(Plan::of(stream, &plan.text.part, &dialect, encoding, options.limits)?);
        }
    }

    pub fn reader(&self) -> Result<Reader, ReadError> {
        Ok(Reader::new(Rows::open(&self.stream, &self.plan)?, self.rows, self.known.clone()))
    }

    fn conclude(stream: &Arc<Stream>, plan: &Plan, tally: Tally, paths: Option<&Paths>) -> Result<Self, Refusal> {
        let has = |field: usize| {
            paths.map_or(plan.layout.cells[field].is_some(), |paths| paths.seen[field] || tally.rows == 0)
        };
        if let Some(Paths { taken, ignored, .. }) = paths.filter(|_| tally.sound_rows > 0) {
            let (found, missing) = (taken.iter().chain(ignored).cloned().collect(), lacking(stream, has));
            if taken.is_empty() {
                return Err(Refusal::UnknownHeader {
                    place: "the input".to_owned(),
                    expected: field_names(stream),
                    found,
                    otherwise: "name the array that has the rows with the stream's `records`",
                });
            }
            if !missing.is_empty() {
                return Err(Refusal::MissingColumns { place: "every record".to_owned(), missing, found });
            }
        }
        let settled = styles::settle(stream, plan, &tally.styles)?;
        let mut read_as = describe(plan);
        for (field, style) in
            stream.fields.iter().zip(&settled).filter_map(|(field, settled)| Some((field, settled.decisive?)))
        {
            let (setting, value) = style.setting();
            let map = if setting == "decimal" { &mut read_as.decimal } else { &mut read_as.date_order };
            map.insert(field.column.name.clone(), value.to_owned());
        }
        let ignored = paths.map(|paths| paths.ignored.iter().cloned().collect());
        Ok(Self {
            stream: Arc::clone(stream),
            known: Default::default(),
            plan: Arc::new(Plan { styles: settled.iter().map(|settled| settled.style).collect(), ..plan.clone() }),
            read_as,
            ignored_columns: ignored
                .or_else(|| plan.layout.header.as_ref().map(|header| header.ignored.clone()))
                .unwrap_or_default(),
            missing_columns: field_names(stream)
                .into_iter()
                .enumerate()
                .filter(|(field, _)| !has(*field))
                .map(|(_, name)| name)
                .collect(),
            rows: tally.rows,
            is_one_chunk: tally.is_one_chunk,
            skipped: tally.skipped(),
        })
    }
}

fn describe(Plan { text, syntax, layout, .. }: &Plan) -> ReadAs {
    let (format, csv, records) = match syntax {
        Syntax::Csv(csv) => ("csv", Some(csv), None),
        Syntax::Json(Json { framing: Framing::Lines, .. }) => ("jsonl", None, None),
        Syntax::Json(Json { framing: Framing::Array { path, .. }, .. }) => {
            ("json", None, Some(path).filter(|path| !path.is_empty()))
        }
        Syntax::Json(_) => ("json", None, None),
    };
    ReadAs {
        format: text.part.format().unwrap_or(format).to_owned(),
        encoding: text.part.format().is_none().then(|| text.encoding.name().to_lowercase()),
        delimiter: csv.map(|csv| char::from(csv.delimiter).to_string()),
        header_line: layout.header.as_ref().map(|header| header.line),
        quotes: csv.map(|csv| csv.quotes).filter(|quotes| !quotes),
        compression: Some(text.part.packing.join("+")).filter(|packing| !packing.is_empty()),
        member: text.part.member.clone(),
        sheet: text.part.sheet().map(str::to_owned),
        records: records.cloned(),
        date_order: BTreeMap::new(),
        decimal: BTreeMap::new(),
    }
}
