//! How one file is to be read: everything that has to be decided before its first row.

use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use tidemark_plan::{Dialect, Stream};
use tidemark_types::Style;

use crate::container::Part;
use crate::csv::{self, Csv, IsRow};
use crate::json::{self, Fit, Framing, Json, Located, Paths, WHOLE};
use crate::layout::{Layout, LayoutMatcher, missing_required_fields};
use crate::names::Names;
use crate::path_index::PathIndex;
use crate::record::Record;
use crate::sample::Sample;
use crate::text::{self, EncodingEvidence, LookaheadBuffer};
use crate::{Limits, ReadError, Refusal, typed};

/// The kind of input. Messages and rejects are read a little differently from a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    File,
    /// A message from a topic. Unless the stream sets `records`, a JSON object is one record even if it holds an array.
    Message,
    /// Rejects that we have written out ourselves, under their fields' own names.
    Rejects,
}

/// The encoding, syntax, layout and value styles with which one file is read.
#[derive(Clone)]
pub(crate) struct ReadPlan {
    pub purpose: Purpose,
    pub text: Text,
    pub syntax: Syntax,
    pub layout: Layout,
    pub names: Arc<Names>,
    /// For each field, the style that its column was found to have.
    pub styles: Vec<Option<Style>>,
    /// If a JSON document is read as one record: the path of an array in it whose items fit the fields as well. The
    /// receipt warns of it.
    pub passed_over: Option<String>,
}

/// One table of a file (a [`Part`]), and what it takes to read it as UTF-8.
#[derive(Clone)]
pub(crate) struct Text {
    pub part: Part,
    pub encoding: &'static Encoding,
    /// The length of its byte-order mark.
    bom_len: usize,
    /// Whether the encoding is only what the start of the text suggests.
    pub is_guessed: bool,
    /// Whether lines end in a bare carriage return, as on classic Mac OS.
    pub is_from_a_mac: bool,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Csv(Csv),
    Json(Json),
    /// Parquet or Avro, which come as Arrow batches and need no splitting.
    Typed,
}

/// A source of records, for each [`Syntax`].
pub(crate) enum Records {
    Csv(csv::Records),
    Json(Box<json::Records>),
    Typed(Box<typed::Records>),
}

impl Text {
    /// Detects a part's encoding, and returns the text together with its *head*: its start, decoded. `detected` is the
    /// encoding that an earlier pass over the whole part has found, which is used instead of a guess from the start.
    pub fn open(
        part: &Part,
        dialect: &Dialect,
        detected: Option<&'static Encoding>,
        limits: Limits,
    ) -> Result<(Self, Vec<u8>), ReadError> {
        let mut text =
            Self { part: part.clone(), encoding: UTF_8, bom_len: 0, is_guessed: false, is_from_a_mac: false, limits };
        let raw = text.window()?.ahead()?.to_vec();
        if part.format().is_some() {
            return Ok((text, raw));
        }
        text.is_from_a_mac = !raw.contains(&b'\n') && raw.contains(&b'\r');
        let bom = text::marked(&raw);
        let given_encoding = dialect.encoding.or(detected);
        (text.encoding, text.bom_len) = bom.unwrap_or((given_encoding.unwrap_or(UTF_8), 0));
        text.is_guessed = bom.is_none() && given_encoding.is_none();
        let decoded = |text: &Self| match text.encoding {
            encoding if encoding == UTF_8 => raw[text.bom_len..].to_vec(),
            encoding => encoding.decode_without_bom_handling(&raw[text.bom_len..]).0.into_owned().into_bytes(),
        };
        let mut head = decoded(&text);
        text::require_table(&raw, &head)?;
        if text.is_guessed && !raw.is_ascii() {
            // Skip the last line of a longer text, which may end in the middle of a character.
            let is_cut_short = raw.len() > limits.row_bytes;
            let mut evidence = EncodingEvidence::default();
            for line in raw.rsplit(|byte| b"\r\n".contains(byte)).skip(usize::from(is_cut_short)) {
                evidence.add(line);
            }
            text.encoding = evidence.verdict(text.is_from_a_mac)?;
            head = decoded(&text);
        }
        Ok((text, head))
    }

    /// Opens the text from its start, decoded, in a buffer that always holds a whole row.
    pub fn window(&self) -> std::io::Result<LookaheadBuffer> {
        let decoded = text::decoded(self.part.open(self.limits)?, self.encoding, self.bom_len)?;
        Ok(LookaheadBuffer::new(decoded, self.limits.row_bytes))
    }

    /// Where the records are, if the text is JSON or a sheet. `None` for CSV. `wanted` is the path of their array, if
    /// that is known, and `fit` says how well an object would do as a record.
    pub fn as_json(
        &self,
        head: &[u8],
        wanted: Option<&str>,
        fit: &dyn Fn(&[u8]) -> Fit,
    ) -> Result<Option<Located>, Refusal> {
        if self.part.sheet().is_some() {
            return Ok(Some(Located { json: Json { framing: Framing::Lines, is_keyed: false }, passed_over: None }));
        }
        if json::is_json(head) {
            return json::locate(head, wanted, fit).map(Some);
        }
        let Some(rest) = json::after_comments(head) else { return Ok(None) };
        match json::locate(rest, wanted.filter(|path| *path == WHOLE), fit)? {
            found @ Located { json: Json { framing: Framing::Lines, is_keyed: true }, .. } => Ok(Some(found)),
            _ => Err(Refusal::Unsupported { what: "a JSON document under a comment", advice: "remove that" }),
        }
    }
}

/// The ways in which a text whose records have no keys might be split: as JSON arrays if `json` is given, or else as
/// CSV with each likely delimiter.
pub(crate) fn candidate_syntaxes(json: Option<Json>, head: &[u8], dialect: &Dialect) -> Vec<Syntax> {
    match json {
        Some(json) => vec![Syntax::Json(json)],
        None => Csv::candidates(head, dialect.delimiter, dialect.quotes).into_iter().map(Syntax::Csv).collect(),
    }
}

impl Syntax {
    /// Whether each record names its own fields, so that there is no header.
    pub fn is_keyed(&self) -> bool {
        matches!(self, Self::Json(Json { is_keyed: true, .. }) | Self::Typed)
    }

    /// The records in a text. `names` is needed to split JSON objects into cells. Without it, an object's record has a
    /// `flaw` and no cells, which will do for a caller that wants only its `raw` text.
    pub fn records(
        &self,
        window: LookaheadBuffer,
        names: Option<&Arc<Names>>,
        limits: Limits,
    ) -> std::io::Result<Records> {
        Ok(match self {
            Self::Csv(csv) => Records::Csv(csv::Records::new(window, *csv, limits)?),
            Self::Json(Json { framing, is_keyed }) => {
                let paths = match names {
                    Some(names) if *is_keyed => Some(Paths::new(Arc::clone(names))),
                    _ => None,
                };
                Records::Json(json::Records::new(window, framing.clone(), paths, limits)?.into())
            }
            Self::Typed => return Err(std::io::Error::other("a typed file has no text")),
        })
    }

    /// The syntax of a single record that has been taken out of the file.
    fn for_single_record(&self) -> Self {
        match self {
            Self::Csv(csv) => Self::Csv(Csv { is_announced: false, ..*csv }),
            Self::Json(json) => Self::Json(Json { framing: Framing::Sequence, ..*json }),
            Self::Typed => Self::Typed,
        }
    }
}

impl Records {
    #[inline(always)]
    pub fn next(&mut self, is_row: IsRow<'_>) -> Result<Option<Record<'_>>, ReadError> {
        match self {
            Self::Csv(records) => records.next(is_row),
            Self::Json(records) => records.next(),
            Self::Typed(records) => records.next(),
        }
    }

    /// The paths seen so far, if the records have keys.
    pub fn paths(&self) -> Option<&PathIndex> {
        match self {
            Self::Csv(_) => None,
            Self::Json(records) => records.paths.as_ref().map(|paths| &paths.index),
            Self::Typed(records) => Some(&records.index),
        }
    }
}

impl ReadPlan {
    /// Plans the one part of a file that fits the stream. Refuses the file if no part fits, or several do.
    pub fn choose(stream: &Stream, parts: &[Part], purpose: Purpose, limits: Limits) -> Result<Self, ReadError> {
        let mut fitting = Vec::new();
        let mut refusal = Refusal::Empty;
        for part in parts {
            match Self::of(stream, part, purpose, &stream.dialect, None, limits) {
                Ok(plan) => fitting.push(plan),
                Err(ReadError::Refused(why)) => {
                    // Of the parts' refusals, the first that says something specific is kept.
                    let is_vague =
                        matches!(refusal, Refusal::Empty | Refusal::Unsupported { .. } | Refusal::Width { .. });
                    if is_vague && why != Refusal::Empty {
                        refusal = why;
                    }
                }
                Err(other) => return Err(other),
            }
        }
        // A part without a header may be a page of notes that fits by chance. So it is not taken if another part names
        // fields, nor if another part was refused: that may be the real table, and its refusal is then the answer.
        if fitting.iter().any(|plan| plan.layout.names_fields) {
            fitting.retain(|plan| plan.layout.names_fields);
        } else if refusal != Refusal::Empty {
            fitting.clear();
        }
        match fitting.len() {
            0 | 1 => fitting.pop().ok_or(refusal.into()),
            _ => Err(Part::several(fitting.iter().map(|plan| &plan.text.part)).into()),
        }
    }

    pub fn of(
        stream: &Stream,
        part: &Part,
        purpose: Purpose,
        dialect: &Dialect,
        encoding: Option<&'static Encoding>,
        limits: Limits,
    ) -> Result<Self, ReadError> {
        let (text, head) = Text::open(part, dialect, encoding, limits)?;
        let names = Arc::new(Names::of(stream, purpose));
        let fit = |record: &[u8]| fit(stream, &Paths::fields_in(&names, record));
        let wanted = dialect.records.as_deref().or((purpose == Purpose::Message).then_some(WHOLE));
        let (json, passed_over) = match text.as_json(&head, wanted, &fit)? {
            Some(Located { json, passed_over }) => (Some(json), passed_over),
            None => (None, None),
        };
        let (syntax, layout) = match json {
            _ if part.is_typed() => {
                let mut records = typed::Records::new(part.batches(limits)?, &stream.fields, &names, limits);
                let names_fields = records.next()?.is_none() || records.index.seen.contains(&true);
                (Syntax::Typed, Layout { names_fields, ..Layout::in_order(stream) })
            }
            Some(json @ Json { is_keyed: true, .. }) => {
                let syntax = Syntax::Json(json);
                let mut records = syntax.records(LookaheadBuffer::over(&head, limits.row_bytes), None, limits)?;
                let first = records.next(&|_, _| false);
                let names_fields = first.is_ok_and(|first| first.is_none_or(|first| fit(first.raw).score > 0));
                (syntax, Layout { names_fields, ..Layout::in_order(stream) })
            }
            _ => {
                let samples = Sample::all(&head, candidate_syntaxes(json, &head, dialect), dialect, limits)?;
                let matchers = samples.iter().map(|sample| LayoutMatcher { stream, names: &names, sample });
                // Reversed, because `max_by_key` takes the last among equals, and the comma is the first candidate.
                let best = matchers.rev().max_by_key(LayoutMatcher::score).ok_or(Refusal::Empty)?;
                (best.sample.syntax.clone(), best.layout(&head)?)
            }
        };
        Ok(Self { purpose, text, syntax, layout, names, styles: vec![None; stream.fields.len()], passed_over })
    }

    /// Whether a date like `45413` counts days from 1900, as in a spreadsheet. That is assumed only for CSV and sheets.
    /// In JSON, Avro and Parquet it may as well count from 1970, so the field needs a `format`.
    pub fn has_spreadsheet_days(&self) -> bool {
        let is_from_a_spreadsheet = matches!(self.syntax, Syntax::Csv(_)) || self.text.part.sheet().is_some();
        is_from_a_spreadsheet && self.purpose != Purpose::Rejects
    }

    /// Whether a row has more cells than its header, with something beyond the last column. Beside a sheet's table that
    /// is a remark; elsewhere it means that cells have shifted out of their columns.
    #[inline]
    pub fn overflows(&self, record: &Record<'_>) -> bool {
        record.cells.len() > self.layout.width
            && self.text.part.sheet().is_none()
            && self.layout.header.as_ref().is_none_or(|header| record.cells.len() > header.cells)
            && record.cells.iter().skip(self.layout.width).any(|cell| record.is_filled(cell))
    }

    /// Whether a row's cells can be trusted to be in their columns.
    #[inline]
    pub fn is_sound(&self, record: &Record<'_>) -> bool {
        record.flaw.is_none() && !self.overflows(record)
    }

    pub fn records(&self, stream: &Stream) -> std::io::Result<Records> {
        let Text { part, limits, .. } = &self.text;
        if part.is_typed() {
            let records = typed::Records::new(part.batches(*limits)?, &stream.fields, &self.names, *limits);
            return Ok(Records::Typed(records.into()));
        }
        self.syntax.records(self.text.window()?, Some(&self.names), *limits)
    }

    /// Splits one of the file's rows again, from its text alone.
    pub fn with_record<T>(&self, raw: &[u8], inspect: impl FnOnce(&Record<'_>) -> T) -> Option<T> {
        let window = LookaheadBuffer::over(raw, self.text.limits.row_bytes);
        let mut records = self.syntax.for_single_record().records(window, Some(&self.names), self.text.limits).ok()?;
        records.next(&|_, _| false).ok()?.map(|record| inspect(&record))
    }
}

/// How well a JSON object fits the stream. `has` says for each field whether the object has it.
fn fit(stream: &Stream, has: &[bool]) -> Fit {
    let score = has.iter().filter(|has| **has).count();
    let has_all_required = missing_required_fields(stream, |field| has[field]).is_empty();
    Fit { score, has_most_fields: 2 * score > has.len(), has_all_required }
}
