//! Takes the start of a JSON text (its `head`) and finds where its records are.
//!
//! The hard case is a *document*: a single object that holds arrays. It may be one record, like an order with its line
//! items, or a wrapper around the records, like an API's `{"count": 2, "data": […]}`.

use serde::de::IgnoredAny;

use super::scan::{End, Scanner};
use super::{Framing, Json, non_finite};
use crate::Refusal;

const MAX_WRAPPER_DEPTH: usize = 4;
/// What APIs and formats call their array of records. `items` is not among them: orders have those.
const NAMES_OF_ROWS: [&str; 7] = ["data", "results", "rows", "records", "features", "value", "hits"];
const LINES_TRIED: usize = 5;
/// As the value of `records`: the document is the row.
pub(crate) const WHOLE: &str = ".";

/// How well an object would do as a record.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fit {
    /// Greater is better, and 0 is not at all. For a stream, the number of its fields that the object has.
    pub score: usize,
    /// Whether the object has over half of the stream's fields.
    pub has_most_fields: bool,
    pub has_all_required: bool,
}

pub(crate) struct Located {
    pub json: Json,
    /// If the document is the record: the path of an array in it whose items would have done as well.
    pub passed_over: Option<String>,
}

/// An array within the document.
struct Candidate<'a> {
    path: String,
    offset: usize,
    /// The first item, if it is an object.
    first: Option<&'a [u8]>,
}

impl Candidate<'_> {
    fn is_named_like_rows(&self) -> bool {
        let name = self.path.rsplit('.').next().unwrap_or_default();
        NAMES_OF_ROWS.iter().any(|known| known.eq_ignore_ascii_case(name))
    }

    fn fit(&self, fit: &dyn Fn(&[u8]) -> Fit) -> Fit {
        self.first.map(fit).unwrap_or_default()
    }
}

/// The JSON value at the start of `input`, if it ends there.
fn leading_value(input: &[u8]) -> Option<&[u8]> {
    if let End::At(end) = Scanner::default().end(input, usize::MAX) { Some(&input[..end]) } else { None }
}

fn lines(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    head.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.trim_ascii().is_empty())
}

fn is_valid(text: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(&non_finite::masked(text)).is_ok()
}

/// Whether a text is JSON. A line of CSV may start with a bracket too, as in `[id],[name]` or `["a"],1`.
pub(crate) fn is_json(head: &[u8]) -> bool {
    let Some((first, rest)) = head.trim_ascii_start().split_first() else { return false };
    match (first, rest.trim_ascii_start().first()) {
        (b'{', Some(b'"' | b'}')) | (b'[', Some(b'{' | b'[')) => true,
        // `{a:1}` and `{bad` count as JSON, so that they are rejected as broken JSON. A first cell of CSV like
        // `{6F9619FF-8B86}` does not: it has no colon, and its brace is closed.
        (b'{', _) => {
            let cell = rest.split(|byte| b",;|\t\r\n".contains(byte)).next().unwrap_or_default();
            cell.contains(&b':') || !lines(head).next().is_some_and(|line| line.contains(&b'}'))
        }
        (b'[', Some(b']')) if head.trim_ascii().ends_with(b"]") => true,
        (b'[', _) => lines(head).next().is_some_and(is_valid),
        _ => false,
    }
}

/// Whether a line is a comment. Markdown's fences count too, which come along when text is copied.
pub(crate) fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..])
}

/// What follows the comments at the start of a text, if that is JSON.
pub(crate) fn after_comments(head: &[u8]) -> Option<&[u8]> {
    let first = lines(head).find(|line| !is_comment(line))?;
    let rest = &head[first.as_ptr().addr() - head.as_ptr().addr()..];
    is_json(rest).then_some(rest)
}

/// Finds the records. `wanted` is the path of their array, if the pipeline file gives it. `fit` scores an object as a
/// record.
pub(crate) fn locate(head: &[u8], wanted: Option<&str>, fit: &dyn Fn(&[u8]) -> Fit) -> Result<Located, Refusal> {
    let text = head.trim_ascii_start();
    let offset = head.len() - text.len();
    if let Some(inside) = text.strip_prefix(b"[") {
        let json = match inside.trim_ascii_start().first() {
            Some(first @ (b'{' | b'[' | b']')) => {
                Json { framing: Framing::Array { offset, path: String::new() }, is_keyed: *first != b'[' }
            }
            _ => Json { framing: Framing::Lines, is_keyed: false },
        };
        return Ok(Located { json, passed_over: None });
    }
    let first = leading_value(text);
    // Whether the text is a single document. One that does not end within the head counts too.
    let is_alone = first.is_none_or(|first| text[first.len()..].trim_ascii().is_empty());
    // The text is JSON Lines if any of its first lines is a whole object, since the very first record may be broken.
    let is_record = |line: &[u8]| line.starts_with(b"{") && is_valid(line);
    let has_lines = first.is_none_or(|first| !is_valid(first) || lines(first).count() == 1)
        && lines(text).take(LINES_TRIED).any(is_record);
    let mut candidates = Vec::new();
    if wanted.is_none() && is_alone && is_by_column(text) {
        let advice = "save it with a record for each row, as pandas does with orient='records'";
        return Err(Refusal::Unsupported { what: "JSON that is laid out by column", advice });
    }
    let starts_with_broken_record = || has_lines && first.is_none() && !is_pretty(text);
    if wanted.is_some() || (is_alone && !starts_with_broken_record()) {
        collect_arrays(head, offset, "", MAX_WRAPPER_DEPTH, &mut candidates);
    }
    let document_fit = match first {
        Some(document) if !candidates.is_empty() => fit(document),
        _ => Fit::default(),
    };
    let chosen = match wanted {
        Some(WHOLE) => None,
        Some(wanted) => Some(find_by_path(&candidates, wanted)?),
        None => choose_array(&candidates, document_fit, fit)?,
    };
    let is_rival = |candidate: &&Candidate<'_>| candidate.fit(fit).score >= document_fit.score.max(1);
    let is_guessed_whole = chosen.is_none() && wanted.is_none();
    let passed_over = if is_guessed_whole { candidates.iter().find(is_rival) } else { None };
    let json = match chosen {
        Some(Candidate { path, offset, .. }) => {
            let is_keyed = !head[offset + 1..].trim_ascii_start().starts_with(b"[");
            Json { framing: Framing::Array { offset: *offset, path: path.clone() }, is_keyed }
        }
        None => {
            let is_line_delimited = has_lines || (lines(text).count() == 1 && is_alone);
            let framing = if is_line_delimited { Framing::Lines } else { Framing::Sequence };
            Json { framing, is_keyed: true }
        }
    };
    Ok(Located { json, passed_over: passed_over.map(|candidate| candidate.path.clone()) })
}

/// Whether a table is laid out by column, as pandas writes it unless told otherwise:
/// `{"a": {"0": …, "1": …}, …}`, or `{"columns": […], "index": […], …}`.
fn is_by_column(text: &[u8]) -> bool {
    let start: Vec<_> = text.iter().take(300).copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let first_value = start.splitn(2, |byte| *byte == b':').nth(1).unwrap_or_default();
    first_value.starts_with(br#"{"0":"#)
        || (start.starts_with(br#"{"columns":[""#) && memchr::memmem::find(text, br#"],"index":["#).is_some())
}

/// Whether the first line ends in `{`, `[` or a comma, as in a pretty-printed document. This tells a document that is
/// longer than the head from JSON Lines whose first record is cut short.
fn is_pretty(text: &[u8]) -> bool {
    lines(text).next().is_some_and(|line| matches!(line.trim_ascii_end().last(), Some(b'{' | b'[' | b',')))
}

fn find_by_path<'c, 'a>(candidates: &'c [Candidate<'a>], wanted: &str) -> Result<&'c Candidate<'a>, Refusal> {
    let names = || candidates.iter().map(|candidate| candidate.path.clone()).collect();
    candidates
        .iter()
        .find(|candidate| candidate.path == wanted)
        .ok_or_else(|| Refusal::NoSuchPart { names: names(), setting: "records" })
}

/// The array that has the records, or `None` if the document itself is the record. The first rule that applies decides:
///
/// 1. One array fits better than the document and all other arrays, and has a name like `data`: that array.
/// 2. The document has some field and fits as well as any array, or has most fields and all required ones: the
///    document. The line items of an order may look much like the order, so a better fit is not enough for them to win.
/// 3. Nothing has any field: the array with the largest items, so that the later refusal lists their keys.
/// 4. One array fits best, and the document has no field, or neither most fields nor all required ones: that array.
/// 5. Otherwise the file is refused, and the user has to choose.
fn choose_array<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    document_fit: Fit,
    fit: &dyn Fn(&[u8]) -> Fit,
) -> Result<Option<&'c Candidate<'a>>, Refusal> {
    let top_score = candidates.iter().map(|candidate| candidate.fit(fit).score).max().unwrap_or(0);
    let best: Vec<_> = candidates.iter().filter(|candidate| candidate.fit(fit).score == top_score).collect();
    if let [only] = best.as_slice()
        && top_score > document_fit.score
        && only.is_named_like_rows()
    {
        return Ok(Some(only));
    }
    if document_fit.score > 0
        && (document_fit.score >= top_score || (document_fit.has_most_fields && document_fit.has_all_required))
    {
        return Ok(None);
    }
    if top_score == 0 {
        let with_items = candidates.iter().filter(|candidate| candidate.first.is_some());
        return Ok(with_items.max_by_key(|candidate| candidate.first.map(<[u8]>::len)));
    }
    let is_wrapper = document_fit.score == 0 || !(document_fit.has_all_required || document_fit.has_most_fields);
    match best.as_slice() {
        [only] if is_wrapper => Ok(Some(only)),
        several => {
            let whole = (!is_wrapper).then(|| format!("`{WHOLE}` (the whole)"));
            let names = several.iter().map(|candidate| candidate.path.clone()).chain(whole).collect();
            Err(Refusal::SeveralParts { what: "document", names, setting: "records" })
        }
    }
}

/// Collects the arrays within the object at `start`, and within objects nested up to `depth` levels in it. Returns
/// `None` where `head` ends or is broken, and keeps what it has found until then.
fn collect_arrays<'a>(
    head: &'a [u8],
    start: usize,
    prefix: &str,
    depth: usize,
    found: &mut Vec<Candidate<'a>>,
) -> Option<()> {
    let skip = |at: usize| {
        Some(at + head.get(at..)?.iter().position(|byte| !byte.is_ascii_whitespace() && !b",:".contains(byte))?)
    };
    let mut at = skip(start + 1)?;
    while head[at] == b'"' {
        let key = leading_value(&head[at..])?;
        let path = format!("{prefix}{}", serde_json::from_slice::<String>(key).ok()?);
        let offset = skip(at + key.len())?;
        match head[offset] {
            b'[' => {
                let first =
                    skip(offset + 1).filter(|item| head[*item] == b'{').and_then(|item| leading_value(&head[item..]));
                found.push(Candidate { path, offset, first });
            }
            b'{' if depth > 0 => drop(collect_arrays(head, offset, &format!("{path}."), depth - 1, found)),
            _ => {}
        }
        at = skip(offset + leading_value(&head[offset..])?.len())?;
    }
    Some(())
}
