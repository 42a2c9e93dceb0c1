//! The first pass over a file: takes the input, and gives a [`Survey`] of how to read it, or a refusal.

mod centuries;
mod quotes;
mod short_years;
mod stats;
mod styles;
mod totals;

use std::collections::BTreeMap;
use std::sync::Arc;

use centuries::LatestGuessedYear;
use encoding_rs::UTF_8;
use stats::FileStats;
use tidemark_plan::{Dialect, Stream};
use tidemark_schema::{LoadSource, ReadAs, Receipt, SkippedLine, Status};
use tidemark_types::Timestamp;
use totals::TotalsCandidate;

use crate::container::Part;
use crate::json::{Framing, Json};
use crate::layout::{field_names, missing_required_fields, name_by_position};
use crate::path_index::PathIndex;
use crate::plan::{Purpose, ReadPlan, Syntax};
use crate::rows::Rows;
use crate::{Enrichment, Input, Load, Options, ReadError, Reader, Refusal};

const MAX_UNNAMED_LISTED: usize = 50;

/// A file that has been checked as a whole. Reading its rows refuses nothing more.
#[derive(Clone)]
pub struct Survey {
    stream: Arc<Stream>,
    enrichment: Enrichment,
    pub(crate) plan: Arc<ReadPlan>,
    pub read_as: ReadAs,
    pub ignored_columns: Vec<String>,
    pub missing_columns: Vec<String>,
    pub skipped: Vec<SkippedLine>,
    /// Warnings about what may have been read differently than it was meant.
    pub warnings: Vec<String>,
    /// For each field, its latest date with a two-digit year.
    guessed_years: Vec<Option<LatestGuessedYear>>,
    pub rows: u64,
    /// Whether the rows are sure to come as a single [`Chunk`](crate::Chunk).
    pub is_one_chunk: bool,
}

impl Survey {
    /// Surveys the input of a load.
    ///
    /// Two settings let invalid rows refuse the whole load, so for them the rows are also read in a trial that stores
    /// nothing: a limit on rejects (`on_invalid`, `max_invalid`), and `load: replace`, which needs an accepted row.
    pub fn of(stream: &Arc<Stream>, input: &Input, load: &Load, options: &Options) -> Result<Self, ReadError> {
        let purpose = if load.origin.source == LoadSource::Replay { Purpose::Rejects } else { Purpose::File };
        let survey = Self::of_input(stream, input, purpose, options)?;
        survey.check_centuries(load.origin.arrived)?;
        let replaces = stream.table.replacing.contains(&load.origin.source);
        if stream.tolerance.is_none() && !replaces {
            return Ok(survey);
        }
        let mut trial = load.clone();
        let mut reader = survey.reader()?;
        // Without a limit on rejects, the trial can end at the first accepted row.
        while !trial.is_done() && (stream.tolerance.is_some() || trial.receipt.accepted == 0) {
            let chunk = reader.next_chunk(&trial)?;
            trial.add_chunk(&chunk, &survey);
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

    /// Checks how the file is written, and none of its values.
    pub fn of_format_only(stream: &Arc<Stream>, input: &Input, options: &Options) -> Result<Self, ReadError> {
        Self::of_input(stream, input, Purpose::File, options)
    }

    /// Like [`of_format_only`](Self::of_format_only), for an export of rejects that somebody has corrected.
    pub fn of_rejects(stream: &Arc<Stream>, input: &Input, options: &Options) -> Result<Self, ReadError> {
        Self::of_input(stream, input, Purpose::Rejects, options)
    }

    /// Like [`of_format_only`](Self::of_format_only), for a message from a topic.
    pub fn of_message(stream: &Arc<Stream>, message: &[u8], options: &Options) -> Result<Self, ReadError> {
        Self::of_input(stream, &message.to_vec().into(), Purpose::Message, options)
    }

    fn of_input(stream: &Arc<Stream>, input: &Input, purpose: Purpose, options: &Options) -> Result<Self, ReadError> {
        Self::of_parts(stream, &Part::all(input, &stream.dialect, options)?, purpose, options)
    }

    pub(crate) fn of_parts(
        stream: &Arc<Stream>,
        parts: &[Part],
        purpose: Purpose,
        options: &Options,
    ) -> Result<Self, ReadError> {
        let mut plan = Arc::new(ReadPlan::choose(stream, parts, purpose, options.limits)?);
        let mut dialect = stream.dialect.clone();
        let mut encoding = None;
        // The start of a file can mislead about its encoding and its quotes. Each is corrected at most once.
        loop {
            let mut rows = Rows::open(stream, &plan)?;
            let mut stats = FileStats::new(stream, &plan);
            let outcome = stats.scan(&mut rows);
            let is_utf8_guessed = plan.text.is_guessed && plan.text.encoding == UTF_8;
            let detected_encoding =
                if is_utf8_guessed { Some(stats.encoding.verdict(plan.text.is_from_a_mac)?) } else { None };
            match detected_encoding {
                Some(found) if found != UTF_8 => encoding = Some(found),
                _ if dialect.quotes.is_none() && stats.quotes.are_text(&outcome) => {
                    dialect = Dialect { quotes: Some(false), ..dialect }
                }
                _ => {
                    outcome?;
                    let candidates = stats.last_rows.candidates(&plan);
                    let first_total_line = stats.first_total_line();
                    // With `paths`, a file is refused if no record has some required field. Replayed rejects may all
                    // lack one, and are then to be rejected again one by one.
                    let paths = if purpose == Purpose::Rejects { None } else { rows.records.paths() };
                    let mut survey = Self::from_stats(stream, &plan, stats, paths)?;
                    if purpose == Purpose::File {
                        survey.skip_totals(candidates, first_total_line)?;
                    }
                    return Ok(Self { enrichment: options.enrichment.clone(), ..survey });
                }
            }
            plan = Arc::new(ReadPlan::of(stream, &plan.text.part, purpose, &dialect, encoding, options.limits)?);
        }
    }

    /// Refuses years of two digits that would be read as too far after `now`.
    pub(crate) fn check_centuries(&self, now: Timestamp) -> Result<(), Refusal> {
        for (field, guess) in self.stream.fields.iter().zip(&self.guessed_years) {
            if let Some(guess) = guess {
                guess.check(field, now.year())?;
            }
        }
        Ok(())
    }

    /// Drops the lines of totals at the end of the file, and warns of a line that looks like one but stays a row.
    /// `first_total_line` is the line of the first row that is labelled as a total.
    fn skip_totals(
        &mut self,
        mut candidates: Vec<TotalsCandidate>,
        first_total_line: Option<u64>,
    ) -> Result<(), ReadError> {
        let may_have_totals = !candidates.is_empty() && self.rows > 1;
        let count = if may_have_totals { self.count_totals(&candidates)? } else { 0 };
        // The candidates from this index on have the sums of the rows above them.
        let first_sum = candidates.len() - count;
        // A line that has the sums but no telling label stays a row, and so does everything above it.
        let dropped = candidates[first_sum..].iter().rev().take_while(|total| total.may_be_dropped()).count();
        let totals = candidates.split_off(candidates.len() - dropped);
        let first_total_line = first_total_line.filter(|line| totals.iter().all(|total| total.line.line != *line));
        let suspicious =
            candidates.iter().enumerate().find(|(index, candidate)| candidate.is_suspicious() || *index >= first_sum);
        let suspicious_line = suspicious.map(|(_, candidate)| candidate.line.line);
        if let Some(line) = first_total_line.or(suspicious_line)
            && self.rows > 1
        {
            self.warnings.push(format!("line {line} looks like a total, and was read as a row; `where` can drop it"));
        }
        self.rows -= dropped as u64;
        self.skipped.extend(totals.into_iter().map(|total| total.line));
        self.skipped.sort_by_key(|skipped| skipped.line);
        Ok(())
    }

    pub fn reader(&self) -> Result<Reader, ReadError> {
        Ok(Reader::new(Rows::open(&self.stream, &self.plan)?, self.rows, self.enrichment.clone()))
    }

    /// Makes the survey from a finished scan. `paths` is what the scan has seen of the keys, if the records have any.
    fn from_stats(
        stream: &Arc<Stream>,
        plan: &ReadPlan,
        stats: FileStats,
        paths: Option<&PathIndex>,
    ) -> Result<Self, Refusal> {
        let has = |field: usize| {
            paths.map_or(plan.layout.cells[field].is_some(), |paths| paths.seen[field] || stats.rows == 0)
        };
        if let Some(PathIndex { taken, ignored, .. }) = paths
            && stats.sound_rows > 0
        {
            let found = taken.iter().chain(ignored).cloned().collect();
            let missing = missing_required_fields(stream, has);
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
        let resolved = styles::resolve(stream, plan, &stats.styles)?;
        let mut read_as = describe(plan);
        for (field, resolved) in stream.fields.iter().zip(&resolved) {
            let Some(style) = resolved.decisive else { continue };
            let (setting, value) = style.setting();
            let map = if setting == "decimal" { &mut read_as.decimal } else { &mut read_as.date_order };
            map.insert(field.column.name.clone(), value.to_owned());
        }
        let ignored_columns = match (paths, &plan.layout.header) {
            (Some(paths), _) => paths.ignored.iter().cloned().collect(),
            (None, Some(header)) => {
                let indices = stats.ignored_unnamed_columns.iter().copied();
                let unnamed = indices.take(MAX_UNNAMED_LISTED).map(name_by_position);
                header.ignored.iter().cloned().chain(unnamed).collect()
            }
            (None, None) => Vec::new(),
        };
        let passed_over = plan.passed_over.iter().map(|array| {
            format!(
                "the document was read as one row; if the rows are the items of `{array}`, set the stream's `records`"
            )
        });
        let absent_fields = field_names(stream).into_iter().enumerate().filter(|(field, _)| !has(*field));
        let missing_columns = absent_fields.map(|(_, name)| name).collect();
        Ok(Self {
            stream: Arc::clone(stream),
            enrichment: Enrichment::default(),
            plan: Arc::new(ReadPlan {
                styles: resolved.iter().map(|resolved| resolved.style).collect(),
                ..plan.clone()
            }),
            read_as,
            ignored_columns,
            warnings: passed_over.collect(),
            guessed_years: stats.guessed_years.clone(),
            missing_columns,
            rows: stats.rows,
            is_one_chunk: stats.is_one_chunk,
            skipped: stats.into_skipped_lines(),
        })
    }
}

/// How the file was read, for the receipt.
fn describe(plan: &ReadPlan) -> ReadAs {
    let ReadPlan { text, syntax, layout, .. } = plan;
    let (format, csv, records) = match syntax {
        Syntax::Csv(csv) => ("csv", Some(csv), None),
        Syntax::Json(Json { framing: Framing::Lines, .. }) => ("jsonl", None, None),
        Syntax::Json(Json { framing: Framing::Array { path, .. }, .. }) => {
            ("json", None, Some(path).filter(|path| !path.is_empty()))
        }
        Syntax::Json(_) | Syntax::Typed => ("json", None, None),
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
