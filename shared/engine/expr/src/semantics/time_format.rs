//! Postgres's patterns for `to_char`, `to_date` and `to_timestamp`, such as `YYYY-MM-DD`. DataFusion knows only those of
//! `strftime`, and would take Postgres's for plain text. A pattern with a `%` in it is read as one of `strftime`.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::DataType;
use chrono::{DateTime, Datelike, Utc};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{Expr, cast};
use tidemark_types::{Parser, TimeFormat, Type, Value};

use super::Kernel;
use super::time::{calendar_time, instant_type, micros};

/// Each Postgres pattern with its `strftime` form. A pattern comes before any shorter one that it starts with.
const PATTERNS: [(&str, &str); 26] = [
    ("YYYY", "%Y"),
    ("IYYY", "%G"),
    ("YY", "%y"),
    ("MONTH", "%B"),
    ("MON", "%b"),
    ("MM", "%m"),
    ("MI", "%M"),
    ("MS", "%3f"),
    ("DAY", "%A"),
    ("DY", "%a"),
    ("DDD", "%j"),
    ("DD", "%d"),
    ("D", "%w"),
    ("IW", "%V"),
    ("ID", "%u"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%I"),
    ("SS", "%S"),
    ("US", "%6f"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("TZH:TZM", "%:z"),
    ("TZ", "%Z"),
    ("OF", "%:::z"),
    ("Q", "%q"),
];
/// Postgres's other patterns. They are refused, so that they do not pass for text.
const UNSUPPORTED: [&str; 16] =
    ["SSSS", "IDDD", "IY", "TH", "TM", "TZH", "TZM", "FF", "CC", "RM", "BC", "AD", "W", "J", "Y", "I"];
/// The length of `September` and `Wednesday`, to which Postgres pads the other names.
const LONGEST_NAME: usize = 9;

enum Piece<'a> {
    Text(&'a str),
    Field {
        /// The pattern as written. A month's or a day's name is printed in the same letter case.
        written: &'a str,
        strftime: &'static str,
        /// False after `FM`.
        is_padded: bool,
    },
}

fn pieces(mut pattern: &str) -> Result<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    let mut is_padded = true;
    while let Some(first) = pattern.chars().next() {
        let starts_with = |name: &str| pattern.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
        let known = PATTERNS.into_iter().find(|(name, _)| starts_with(name));
        let is_longer = |name: &&str| starts_with(name) && known.is_none_or(|(known, _)| name.len() > known.len());
        let length = if let Some(name) = UNSUPPORTED.into_iter().find(is_longer) {
            return exec_err!(
                "the pattern `{name}` is not supported; put text in \"double quotes\", or use a pattern like '%Y-%m-%d'"
            );
        } else if let Some((name, strftime)) = known {
            pieces.push(Piece::Field { written: &pattern[..name.len()], strftime, is_padded });
            is_padded = true;
            name.len()
        } else if starts_with("FM") {
            is_padded = false;
            2
        } else if let Some(quoted) = pattern.strip_prefix('"') {
            let text = quoted.split('"').next().unwrap_or_default();
            pieces.push(Piece::Text(text));
            pattern.len().min(text.len() + 2)
        } else {
            pieces.push(Piece::Text(&pattern[..first.len_utf8()]));
            first.len_utf8()
        };
        pattern = &pattern[length..];
    }
    Ok(pieces)
}

/// Parses text as an instant.
/// As for a field with a `format`, what the pattern leaves out is the start of the year, the month or the day.
pub(super) fn parse(written: Expr, pattern: &str) -> Result<Expr> {
    let pieces = pieces(pattern)?;
    let has_half_of_day = pieces.iter().any(|piece| matches!(piece, Piece::Field { strftime: "%p", .. }));
    let translated = pieces.iter().map(|piece| match piece {
        Piece::Text(text) => *text,
        // Without `AM` or `PM`, `HH` is read as an hour of 24.
        Piece::Field { strftime: "%I", .. } if !has_half_of_day => "%H",
        Piece::Field { strftime, .. } => strftime,
    });
    let translated = translated.collect::<String>().replace(".%3f", "%.f").replace(".%6f", "%.f");
    let Some(format) = TimeFormat::new(&translated) else {
        return exec_err!("`{pattern}` is not a pattern to read a time by");
    };
    let parser = Parser { format, ..Parser::new(Type::Timestamp) };
    let pattern = pattern.to_owned();
    let parse_all = move |texts: &[ArrayRef]| {
        let parse_one = |text: &str| match parser.parse(text.trim(), None) {
            Ok(Value::Timestamp(time)) => Ok(time.micros()),
            _ => exec_err!("`{text}` does not fit the pattern `{pattern}`"),
        };
        let times = texts[0].as_string::<i32>().iter().map(|text| text.map(parse_one).transpose());
        Ok(Arc::new(times.collect::<Result<TimestampMicrosecondArray>>()?.with_data_type(instant_type())) as _)
    };
    Ok(Kernel::on_arrays(format!("parse_time {translated}"), instant_type(), parse_all)
        .call(vec![cast(written, DataType::Utf8)]))
}

pub(super) fn to_char(time: Expr, pattern: Expr) -> Expr {
    let format_all = |arguments: &[ArrayRef]| {
        let mut cached_pattern = "";
        let mut cached_pieces = Vec::new();
        let mut format_one = |time: i64, pattern| -> Result<String> {
            if cached_pattern != pattern && !str::contains(pattern, '%') {
                cached_pieces = pieces(pattern)?;
                cached_pattern = pattern;
            }
            let time = calendar_time(time)?.and_utc();
            if cached_pattern == pattern {
                cached_pieces.iter().map(|piece| piece.format(time)).collect()
            } else {
                strftime(time, pattern)
            }
        };
        let pairs = micros(&arguments[0]).iter().zip(arguments[1].as_string::<i32>());
        let texts =
            pairs.map(|(time, pattern)| time.zip(pattern).map(|(time, pattern)| format_one(time, pattern)).transpose());
        Ok(Arc::new(texts.collect::<Result<StringArray>>()?) as _)
    };
    Kernel::on_arrays("format_time", DataType::Utf8, format_all).call(vec![time, cast(pattern, DataType::Utf8)])
}

impl Piece<'_> {
    fn format(&self, time: DateTime<Utc>) -> Result<String> {
        let (written, text, is_padded) = match *self {
            Self::Text(text) => return Ok(text.to_owned()),
            // Sunday is 1 in Postgres's `D`, but 0 in `%w`.
            Self::Field { strftime: "%w", .. } => return Ok(time.weekday().number_from_sunday().to_string()),
            Self::Field { written, strftime: format, is_padded } => (written, strftime(time, format)?, is_padded),
        };
        let text = match text.parse::<u32>() {
            Ok(number) if !is_padded => number.to_string(),
            _ if !written.contains(char::is_lowercase) => text.to_uppercase(),
            _ if written.starts_with(char::is_lowercase) => text.to_lowercase(),
            _ => text,
        };
        let is_full_name = ["month", "day"].iter().any(|name| written.eq_ignore_ascii_case(name));
        Ok(if is_full_name && is_padded { format!("{text:LONGEST_NAME$}") } else { text })
    }
}

fn strftime(time: DateTime<Utc>, format: &str) -> Result<String> {
    let mut text = String::new();
    write!(text, "{}", time.format(format))
        .map_err(|_| exec_datafusion_err!("`{format}` is not a pattern for a time"))?;
    Ok(text)
}
