//! How one file is to be read: all that has to be settled before its first row.

use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use tidemark_pipeline::{Dialect, Stream};
use tidemark_values::Style;

use crate::container::Part;
use crate::csv::{self, Csv, IsRow};
use crate::json::{self, Framing, Json, Paths};
use crate::layout::{Layout, Matcher};
use crate::names::Names;
use crate::record::Record;
use crate::sample::Sample;
use crate::text::{self, Evidence, Window};
use crate::{Input, Limits, Options, ReadError, Refusal};

#[derive(Clone)]
pub(crate) struct Plan {
    pub text: Text,
    pub syntax: Syntax,
    pub layout: Layout,
    pub names: Arc<Names>,
    /// For each field, the style that its column was found to have.
    pub styles: Vec<Option<Style>>,
}

/// A part of a file, as UTF-8.
#[derive(Clone)]
pub(crate) struct Text {
    pub part: Part,
    pub encoding: &'static Encoding,
    /// The length of its byte-order mark.
    mark: usize,
    /// Whether the encoding is only what the start of the text suggests.
    pub is_guessed: bool,
    pub is_from_a_mac: bool,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Csv(Csv),
    Json(Json),
}

pub(crate) enum Records {
    Csv(csv::Records),
    Json(Box<json::Records>),
}

impl Text {
    /// Also returns its start. `known` is an encoding that more than the start has shown.
    pub fn open(
        part: &Part,
        dialect: &Dialect,
        known: Option<&'static Encoding>,
        limits: Limits,
    ) -> Result<(Self, Vec<u8>), ReadError> {
        let mut text =
            Self { part: part.clone(), encoding: UTF_8, mark: 0, is_guessed: false, is_from_a_mac: false, limits };
        let raw = text.window()?.ahead()?.to_vec();
        if part.format().is_some() {
            return Ok((text, raw));
        }
        text.is_from_a_mac = !raw.contains(&b'\n') && raw.contains(&b'\r');
        let marked = text::marked(&raw);
        (text.encoding, text.mark) = marked.unwrap_or((dialect.encoding.or(known).unwrap_or(UTF_8), 0));
        text.is_guessed = marked.is_none() && dialect.encoding.or(known).is_none();
        let decoded = |text: &Self| match text.encoding {
            encoding if encoding == UTF_8 => raw[text.mark..].to_vec(),
            encoding => encoding.decode_without_bom_handling(&raw[text.mark..]).0.into_owned().into_bytes(),
        };
        let mut head = decoded(&text);
        text::require_table(&raw, &head)?;
        if text.is_guessed && !raw.is_ascii() {
            // Not the last line of a longer text, which may end in the middle of a character.
            let mut evidence = Evidence::default();
            raw.rsplit(|byte| b"\r\n".contains(byte))
                .skip((raw.len() > limits.row_bytes).into())
                .for_each(|line| evidence.add(line));
            text.encoding = evidence.verdict(text.is_from_a_mac)?;
            head = decoded(&text);
        }
        Ok((text, head))
    }

    pub fn window(&self) -> std::io::Result<Window> {
        Ok(Window::new(text::decoded(self.part.open(self.limits)?, self.encoding, self.mark)?, self.limits.row_bytes))
    }

    /// The syntaxes that it might have. `fit` scores a JSON object as a record.
    pub fn syntaxes(
        &self,
        head: &[u8],
        dialect: &Dialect,
        fit: &dyn Fn(&[u8]) -> usize,
    ) -> Result<Vec<Syntax>, Refusal> {
        Ok(match self.part.format() {
            Some(_) => vec![Syntax::Json(Json { framing: Framing::Lines, is_keyed: self.part.sheet().is_none() })],
            None if json::is_json(head) => vec![Syntax::Json(json::locate(head, dialect.records.as_deref(), fit)?)],
            None if let Some(rest) = json::after_comments(head) => match json::locate(rest, None, fit)? {
                lines @ Json { framing: Framing::Lines, is_keyed: true } => vec![Syntax::Json(lines)],
                _ => {
                    return Err(Refusal::Unsupported {
                        what: "a JSON document under a comment",
                        advice: "remove that",
                    });
                }
            },
            None => Csv::candidates(head, dialect.delimiter, dialect.quotes).into_iter().map(Syntax::Csv).collect(),
        })
    }
}

impl Syntax {
    pub fn is_keyed(&self) -> bool {
        matches!(self, Self::Json(Json { is_keyed: true, .. }))
    }

    /// Without `names`, objects are only found, and come as flawed records.
    pub fn records(&self, window: Window, names: Option<&Arc<Names>>, limits: Limits) -> std::io::Result<Records> {
        Ok(match self {
            Self::Csv(csv) => Records::Csv(csv::Records::new(window, *csv, limits)?),
            Self::Json(Json { framing, is_keyed }) => {
                let paths = names.filter(|_| *is_keyed).map(|names| Paths::new(Arc::clone(names)));
                Records::Json(json::Records::new(window, framing.clone(), paths, limits)?.into())
            }
        })
    }

    /// That of one of its records, taken out of the file.
    pub fn of_a_record(&self) -> Self {
        match self {
            Self::Csv(csv) => Self::Csv(Csv { is_announced: false, ..*csv }),
            Self::Json(json) => Self::Json(Json { framing: Framing::Sequence, ..*json }),
        }
    }
}

impl Records {
    #[inline(always)]
    pub fn next(&mut self, is_row: IsRow<'_>) -> Result<Option<Record<'_>>, ReadError> {
        match self {
            Self::Csv(records) => records.next(is_row),
            Self::Json(records) => records.next(),
        }
    }

    pub fn paths(&self) -> Option<&Paths> {
        if let Self::Json(records) = self { records.paths.as_ref() } else { None }
    }
}

impl Plan {
    /// Of a file's parts, takes the one that fits the stream.
    pub fn choose(stream: &Stream, input: &Input, options: &Options) -> Result<Self, ReadError> {
        let (mut fitting, mut refusal) = (Vec::new(), Refusal::Empty);
        for part in Part::all(input, &stream.dialect, options)? {
            match Self::of(stream, &part, &stream.dialect, None, options.limits) {
                Ok(plan) => fitting.push(plan),
                Err(ReadError::Refused(why))
                    if matches!(refusal, Refusal::Empty | Refusal::Unsupported { .. } | Refusal::Width { .. })
                        && why != Refusal::Empty =>
                {
                    refusal = why
                }
                Err(ReadError::Refused(_)) => {}
                Err(other) => return Err(other),
            }
        }
        // Next to one that names fields, a part without a header is a page of notes.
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
        dialect: &Dialect,
        encoding: Option<&'static Encoding>,
        limits: Limits,
    ) -> Result<Self, ReadError> {
        let ((text, head), names) = (Text::open(part, dialect, encoding, limits)?, Arc::new(Names::of(stream)));
        let fit = |record: &[u8]| Paths::count_fields(&names, record);
        let syntaxes = text.syntaxes(&head, dialect, &fit)?;
        let (syntax, layout) = match syntaxes.as_slice() {
            [syntax] if syntax.is_keyed() => {
                let mut records = syntax.records(Window::over(&head, limits.row_bytes), None, limits)?;
                let names_fields =
                    records.next(&|_, _| false).is_ok_and(|first| first.is_none_or(|first| fit(first.raw) > 0));
                (syntax.clone(), Layout { names_fields, ..Layout::in_order(stream) })
            }
            _ => {
                let samples = Sample::all(&head, syntaxes, dialect, limits)?;
                let matchers = samples.iter().map(|sample| Matcher { stream, names: &names, sample });
                let best = matchers.rev().max_by_key(Matcher::score).ok_or(Refusal::Empty)?;
                (best.sample.syntax.clone(), best.layout(&head)?)
            }
        };
        Ok(Self { text, syntax, layout, names, styles: vec![None; stream.fields.len()] })
    }

    /// Whether a row has something beyond its last column. Beside a sheet's table that is a remark; elsewhere it means
    /// that cells have slipped.
    pub fn overflows(&self, record: &Record<'_>) -> bool {
        self.text.part.sheet().is_none()
            && record.cells.iter().skip(self.layout.width).any(|cell| record.is_filled(cell))
    }

    /// Whether a row's cells can be trusted to be in their columns.
    pub fn is_sound(&self, record: &Record<'_>) -> bool {
        record.flaw.is_none() && !self.overflows(record)
    }

    pub fn records(&self) -> std::io::Result<Records> {
        self.syntax.records(self.text.window()?, Some(&self.names), self.text.limits)
    }
}
