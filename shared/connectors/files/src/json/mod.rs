//! Takes JSON in any of its usual shapes and gives its records, each split into cells. Records are found by their
//! brackets and then parsed one at a time, so a document of any size takes the memory of one record, and a bad record
//! costs only itself.

mod envelope;
mod locate;
mod non_finite;
mod paths;
mod scan;

use std::borrow::Cow;
use std::ops::Range;

pub(crate) use envelope::is_envelope;
pub(crate) use locate::{Fit, Located, WHOLE, after_comments, is_comment, is_json, locate};
pub(crate) use paths::{Paths, leaves, members_where};
use scan::{End, Scanner};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::record::{Cell, Kind, Record, SplitError};
use crate::text::LookaheadBuffer;
use crate::{Limits, ReadError, Refusal};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Json {
    pub framing: Framing,
    /// Whether the records are objects. Otherwise they are arrays, which are read like lines of CSV.
    pub is_keyed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// A record on each line.
    Lines,
    /// One record after another, however they are laid out.
    Sequence,
    /// The items of the array that starts at `offset`, at `path` within the document.
    Array { offset: usize, path: String },
}

pub(crate) struct Records {
    window: LookaheadBuffer,
    framing: Framing,
    limits: Limits,
    /// Splits objects into cells. `None` if the records are arrays, or if only their raw text is wanted.
    pub paths: Option<Paths>,
    /// Tracks the brackets of the document around the records.
    document: Scanner,
    count: u64,
    cells: Vec<Cell>,
}

/// An object's members in their order, with their values unparsed, so that a number keeps all its digits.
struct Members<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

/// A record, and the text that was parsed for it: the same, or a [masked](non_finite::masked) copy.
#[derive(Clone, Copy)]
struct ParsedRecord<'a> {
    record: &'a [u8],
    text: &'a [u8],
}

impl Records {
    pub fn new(
        mut window: LookaheadBuffer,
        framing: Framing,
        paths: Option<Paths>,
        limits: Limits,
    ) -> std::io::Result<Self> {
        let mut document = Scanner::default();
        if let Framing::Array { offset, .. } = framing {
            let after_opening_bracket = window.ahead()?.len().min(offset + 1);
            document.pass(window.take(after_opening_bracket));
        }
        Ok(Self { window, framing, limits, paths, document, count: 0, cells: Vec::new() })
    }

    pub fn next(&mut self) -> Result<Option<Record<'_>>, ReadError> {
        self.count += 1;
        let Some((len, next)) = self.frame()? else { return Ok(None) };
        let line = self.count;
        let raw = self.window.take(next)[..len].trim_ascii();
        let raw = raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw);
        if raw.len() > self.limits.depth && Scanner::default().end(raw, self.limits.depth) == End::TooDeep {
            return Err(Refusal::TooDeep { line, limit: self.limits.depth }.into());
        }
        self.cells.clear();
        let columns = match &mut self.paths {
            _ if raw.is_empty() => Ok(0),
            Some(paths) => paths.split(raw, &mut self.cells),
            None => split_array(raw, &mut self.cells),
        };
        if columns.as_ref().is_ok_and(|columns| *columns > self.limits.columns) {
            return Err(Refusal::TooManyColumns { line, limit: self.limits.columns }.into());
        }
        Ok(Some(Record { line, raw, cells: &self.cells, flaw: columns.err(), typed: None }))
    }

    /// The length of the next record, without and with what ends it.
    fn frame(&mut self) -> Result<Option<(usize, usize)>, ReadError> {
        if self.framing != Framing::Lines && !self.skip_to_record()? {
            return Ok(None);
        }
        let line = self.count;
        let limit = self.limits.row_bytes;
        let ahead = self.window.ahead()?;
        let input = &ahead[..ahead.len().min(limit)];
        let found = match self.framing {
            Framing::Lines => memchr::memchr2(b'\n', b'\r', input)
                .map(|end| (end, end + 1 + usize::from(ahead[end..].starts_with(b"\r\n")))),
            _ => match Scanner::default().end(input, self.limits.depth) {
                End::At(end) => Some((end, end)),
                End::TooDeep => return Err(Refusal::TooDeep { line, limit: self.limits.depth }.into()),
                End::Incomplete => None,
            },
        };
        match found {
            None if input.len() < ahead.len() => Err(Refusal::RowTooLong { line, limit }.into()),
            None if self.framing == Framing::Lines => Ok((!input.is_empty()).then_some((input.len(), input.len()))),
            None => Err(damaged(format!("record {line} has no end"))),
            found => Ok(found),
        }
    }

    /// Moves past what stands between two records. Returns false if no record follows.
    fn skip_to_record(&mut self) -> Result<bool, ReadError> {
        loop {
            let ahead = self.window.ahead()?;
            let is_separator = |byte: &&u8| byte.is_ascii_whitespace() || b",\x1e".contains(byte);
            let gap = ahead.iter().take_while(is_separator).count();
            match (gap, ahead.first().copied(), &self.framing) {
                (1.., ..) => drop(self.window.take(gap)),
                (_, None, _) if self.document.depth > 0 => return Err(damaged("its array is never closed".to_owned())),
                (_, None, _) => return Ok(false),
                (_, Some(b']'), Framing::Array { path, .. }) if !path.is_empty() => {
                    self.read_to_end()?;
                    return Ok(false);
                }
                // Files that were joined end to end have one array after another.
                (_, Some(b']'), Framing::Array { .. }) if self.document.depth == 1 => {
                    self.document.pass(self.window.take(1))
                }
                (_, Some(b'['), Framing::Array { .. }) if self.document.depth == 0 => {
                    self.document.pass(self.window.take(1))
                }
                _ => return Ok(true),
            }
        }
    }

    /// Checks that the document around the records is whole, and that nothing follows it.
    fn read_to_end(&mut self) -> Result<(), ReadError> {
        while let ahead @ [_, ..] = self.window.ahead()? {
            let count = match self.document.depth {
                0 if !ahead.trim_ascii().is_empty() => {
                    let advice = "send each by itself, or just the rows as JSON Lines";
                    return Err(
                        Refusal::Unsupported { what: "several documents, each with its own array", advice }.into()
                    );
                }
                0 => ahead.len(),
                _ => match self.document.end(ahead, usize::MAX) {
                    End::At(end) => end,
                    _ => ahead.len(),
                },
            };
            self.window.take(count);
        }
        if self.document.depth == 0 { Ok(()) } else { Err(damaged("its document is never closed".to_owned())) }
    }
}

fn damaged(cause: String) -> ReadError {
    Refusal::Damaged { format: "JSON", cause }.into()
}

fn malformed(expected: &str, error: &serde_json::Error) -> SplitError {
    let cause = error.to_string();
    let cause =
        if error.is_data() { "it is something else" } else { cause.split(" at line").next().unwrap_or_default() };
    SplitError::Malformed(format!("the record is not a JSON {expected}: {cause}"))
}

fn split_array(record: &[u8], cells: &mut Vec<Cell>) -> Result<usize, SplitError> {
    let mut split = |text: &[u8]| {
        let items: Vec<&RawValue> = serde_json::from_slice(text)?;
        cells.extend(items.iter().map(|item| ParsedRecord { record, text }.cell(item)));
        Ok(items.len())
    };
    split(record).or_else(|_| split(&non_finite::masked(record))).map_err(|error| malformed("array", &error))
}

impl ParsedRecord<'_> {
    /// The position of `value`, which must be a slice of the parsed text.
    fn range(self, value: &RawValue) -> Range<usize> {
        let start = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        start..start + value.get().len()
    }

    fn cell(self, value: &RawValue) -> Cell {
        cell(self.record, self.range(value))
    }
}

/// The cell for the JSON value that lies in `range`. `NaN` is empty like `null`: Python means a missing value by it.
pub(crate) fn cell(record: &[u8], range: Range<usize>) -> Cell {
    let Range { start, end } = range;
    let (range, kind) = match &record[start..end] {
        b"null" | b"NaN" | b"-NaN" => (start..start, Kind::Plain),
        [b'"', inside @ .., _] if !inside.contains(&b'\\') => (start + 1..end - 1, Kind::Plain),
        [b'"', ..] => (range, Kind::Escaped),
        [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..] => (range, Kind::Number),
        _ => (range, Kind::Plain),
    };
    Cell { range, kind }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct MembersVisitor;

        #[derive(Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        impl<'de> Visitor<'de> for MembersVisitor {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Members<'de>, A::Error> {
                let mut members = Vec::new();
                while let Some((Key(key), value)) = map.next_entry()? {
                    members.push((key, value));
                }
                Ok(Members(members))
            }
        }

        deserializer.deserialize_map(MembersVisitor)
    }
}
