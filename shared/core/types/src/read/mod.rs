//! [`Parser`] takes the text of a cell and gives a [`Value`] of its column's type, or the reason why it cannot.
//!
//! A value such as `01/02/2024` or `1,234` has two *readings*. A [`Style`] chooses between them. It is either
//! *declared* in the pipeline file, or *inferred* from the other values of the column.

mod calendar;
mod clock;
mod currency;
mod list;
mod number;
mod plain;
mod style;
#[cfg(test)]
mod tests;
mod time_format;

use calendar::FreeformDate;
use chrono::{Datelike, NaiveTime};
use chrono_tz::Tz;
pub use currency::are_one_currency;
use number::{ExactNumber, ParsedNumber};
pub use style::{Ambiguity, Style, StyleHint};
use time_format::ParsedTime;
pub use time_format::TimeFormat;

use crate::{Timestamp, Type, Value};

const TRUE: [&str; 15] =
    ["true", "t", "yes", "y", "1", "1.0", "on", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero", "sim"];
const FALSE: [&str; 15] =
    ["false", "f", "no", "n", "0", "0.0", "off", "nein", "nee", "falsch", "non", "faux", "falso", "não", "nao"];

/// Why a text is not a value of its type. Reads as the rest of a sentence that starts with the text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("is not a whole number")]
    Int,
    #[error("does not fit in 64 bits")]
    OutOfRange,
    #[error("is not a number")]
    Number,
    #[error("has lost its last digits, as when a spreadsheet saves a long number; export the column as text")]
    Rounded,
    #[error("has more than {0} digits before the point; widen the field's decimal")]
    TooLarge(u8),
    #[error(
        "has more than {0} digits after the point; widen the field's decimal, or read a float and round it in `derive`"
    )]
    TooFine(u8),
    #[error("is not true or false")]
    Bool,
    #[error("is not a date or time like 2025-05-13 10:00:00; for an unusual spelling, set the field's `format`")]
    Time,
    #[error("does not match the format `{0}`")]
    Format(String),
    #[error("is not a count of the units that the field's `format` names")]
    Count,
    #[error("has a time of day, which a date would lose; give the field the type timestamp")]
    TimeOfDay,
    /// Holds either of the two possible styles, only to name their setting.
    #[error("has two readings; set `{}` on the stream", .0.setting().0)]
    Ambiguous(Style),
    #[error("does not fit the stream's `{}: {}`", .0.setting().0, .0.setting().1)]
    Against(Style),
    #[error("{0}")]
    Unstorable(&'static str),
}

/// Reads texts as values of one type.
#[derive(Clone, Debug)]
pub struct Parser {
    pub ty: Type,
    pub format: TimeFormat,
    /// The style that every value must have, if the pipeline file says.
    pub style: Option<Style>,
    /// The zone of times written without an offset.
    pub zone: Tz,
    /// The earliest year that two digits stand for, if the pipeline file says.
    pub first_year: Option<i32>,
    /// What stands between the items of a list.
    pub separator: String,
}

impl Parser {
    /// The earliest year that two digits stand for by default, as in POSIX: 69 is 1969, and 68 is 2068.
    pub const USUAL_FIRST_YEAR: i32 = 1969;

    pub fn new(ty: Type) -> Self {
        Self { ty, format: TimeFormat::Any, style: None, zone: Tz::UTC, first_year: None, separator: ",".to_owned() }
    }

    /// The two styles that a file has to choose between for this column. `None` if there is no choice.
    pub fn candidate_styles(&self) -> Option<[Style; 2]> {
        match self.format {
            _ if self.style.is_some() => None,
            TimeFormat::Any if self.ty.is_temporal() => Some([Style::DayFirst, Style::MonthFirst]),
            _ => self.ty.is_numeric().then_some([Style::DecimalPoint, Style::DecimalComma]),
        }
    }

    /// Parses one cell. `inferred` is the style of its column, which decides only for a value with two readings.
    pub fn parse<'a>(&self, text: &'a str, inferred: Option<Style>) -> Result<Value<'a>, ParseError> {
        storable(match self.ty {
            Type::Text => text.into(),
            Type::Int | Type::Float | Type::Decimal { .. } => self.number(text, inferred)?,
            Type::Bool => Value::Bool(parse_bool(text)?),
            Type::Date => {
                let local = self.date_time(text, inferred)?.local;
                if local.time() != NaiveTime::MIN {
                    return Err(ParseError::TimeOfDay);
                }
                Value::Date(Timestamp::from_micros(local.and_utc().timestamp_micros()).days())
            }
            Type::Timestamp => {
                Value::Timestamp(self.date_time(text, inferred)?.instant(self.zone).ok_or(ParseError::Time)?)
            }
            Type::List => Value::List(list::read(text, &self.separator)),
        })
    }

    /// Parses a cell that its file stores as a number and not as text, so that no style applies.
    pub fn parse_native<'a>(&self, text: &'a str) -> Result<Value<'a>, ParseError> {
        if !self.ty.is_numeric() {
            return self.parse(text, None);
        }
        let read = |text: &str| {
            let exact = ParsedNumber::read(text).and_then(|number| number.exact(Style::DecimalPoint));
            self.typed(&exact.ok_or(ParseError::Number)?)
        };
        // A spreadsheet stores 0.1 + 0.2 as 0.30000000000000004, which has too many digits for most decimals. So a
        // float that does not fit the type is tried again with the 15 digits that the spreadsheet shows: 0.3.
        let as_shown = text.parse::<f64>().ok().filter(|float| float.abs() < 1e12 && float.to_string() == text);
        let value = match (read(text), as_shown) {
            (Err(why), Some(float)) => read(&format!("{float:.14e}")).map_err(|_| why)?,
            (result, _) => result?,
        };
        storable(value)
    }

    /// Whether a cell of a number or time column can be seen at once to give no [`hint`](Self::hint): it is a number
    /// without `.` or `,`, or a date that starts with its year.
    #[inline]
    pub fn is_plain(&self, cell: &[u8]) -> bool {
        if self.ty.is_numeric() {
            return !cell.iter().any(|byte| matches!(byte, b'.' | b','));
        }
        cell.first_chunk::<4>().is_some_and(|year| year.iter().all(u8::is_ascii_digit))
    }

    /// What one cell says of its column's style. `None` if it says nothing.
    pub fn hint(&self, text: &str) -> Option<StyleHint> {
        if self.ty.is_numeric() { ParsedNumber::read(text)?.hint() } else { self.freeform_date(text)?.hint() }
    }

    /// Rewrites a value that has two readings so that it has only the one in `style`: `01/02/2024` becomes `2024-02-01`
    /// if the day is first. `None` for any other value.
    pub fn spell_out(&self, text: &str, style: Style) -> Option<String> {
        let StyleHint::Open(_) = self.hint(text)? else { return None };
        if self.ty.is_numeric() { number::spell_out(text, style) } else { self.freeform_date(text)?.spell_out(style) }
    }

    /// The sign or code beside a number, such as `$` or `EUR`.
    pub fn currency(text: &str) -> Option<&str> {
        ParsedNumber::read(text)?.currency()
    }

    /// Whether the text is a count of days, like `19844`, and no `format` says whether it counts from 1970 or, as in a
    /// spreadsheet, from 1899.
    pub fn is_bare_day_number(&self, text: &str) -> bool {
        self.ty.is_temporal() && matches!(self.format, TimeFormat::Any) && time_format::is_day_number(text)
    }

    /// The year that a date is read in, if neither the date nor the pipeline file gives its century.
    pub fn guessed_year(&self, text: &str) -> Option<i32> {
        match &self.format {
            _ if self.first_year.is_some() => None,
            TimeFormat::Any => self.freeform_date(text)?.guessed_year(),
            TimeFormat::Pattern { items, .. } if time_format::lacks_century(text, items) => {
                Some(self.format.read(text, None)?.local.year())
            }
            _ => None,
        }
    }

    fn freeform_date<'a>(&self, text: &'a str) -> Option<FreeformDate<'a>> {
        FreeformDate::read(text, self.first_year)
    }

    fn number(&self, text: &str, inferred: Option<Style>) -> Result<Value<'static>, ParseError> {
        match (self.ty, self.style.or(inferred)) {
            (Type::Int, _) if let Ok(int) = text.parse() => return Ok(Value::Int(int)),
            (Type::Float, Some(Style::DecimalPoint)) if let Ok(float) = text.parse::<f64>() => {
                // Adding zero turns -0.0 into 0.0, so that equal numbers make equal keys.
                return Ok(Value::Float(float + 0.0));
            }
            _ => {}
        }
        let not_a_number = || if self.ty == Type::Int { ParseError::Int } else { ParseError::Number };
        let written = ParsedNumber::read(text).ok_or_else(not_a_number)?;
        let style = self.choose_style(written.hint(), inferred, Style::DecimalPoint)?;
        let exact = written.exact(style).ok_or_else(not_a_number)?;
        if self.ty != Type::Float && exact.looks_rounded() { Err(ParseError::Rounded) } else { self.typed(&exact) }
    }

    /// Converts a number to this parser's type.
    fn typed(&self, number: &ExactNumber) -> Result<Value<'static>, ParseError> {
        match self.ty {
            Type::Int => number.int().map(Value::Int),
            Type::Decimal { precision, scale } => number.decimal(precision, scale).map(Value::Decimal),
            _ => number.float().map(Value::Float),
        }
    }

    fn date_time(&self, text: &str, inferred: Option<Style>) -> Result<ParsedTime, ParseError> {
        match (self.format.read(text, self.first_year), &self.format) {
            (Some(written), _) => Ok(written),
            (None, TimeFormat::Any) => {
                let date = self.freeform_date(text).ok_or(ParseError::Time)?;
                let style = self.choose_style(date.hint(), inferred, Style::DayFirst)?;
                date.resolve(style).ok_or(ParseError::Time)
            }
            (None, TimeFormat::Pattern { text, .. }) => Err(ParseError::Format(text.clone())),
            (None, _) => Err(ParseError::Count),
        }
    }

    /// The style in which to read one value. A value with one reading, like `13/05/2024`, is read that way whatever was
    /// inferred, and fails if the declared style is the other. A value with two readings takes the declared style, or
    /// else the inferred one. `fallback` is for a value that reads the same in both styles.
    fn choose_style(
        &self,
        hint: Option<StyleHint>,
        inferred: Option<Style>,
        fallback: Style,
    ) -> Result<Style, ParseError> {
        match (hint, self.style) {
            (Some(StyleHint::Shows(shown)), Some(declared)) if shown != declared => Err(ParseError::Against(declared)),
            (Some(StyleHint::Shows(shown)), _) => Ok(shown),
            (Some(StyleHint::Open(_)), declared) => declared.or(inferred).ok_or(ParseError::Ambiguous(fallback)),
            (None, _) => Ok(fallback),
        }
    }
}

fn storable(value: Value<'_>) -> Result<Value<'_>, ParseError> {
    match value.why_unstorable() {
        Some(why) => Err(ParseError::Unstorable(why)),
        None => Ok(value),
    }
}

fn parse_bool(text: &str) -> Result<bool, ParseError> {
    let word = text.to_lowercase();
    if TRUE.contains(&word.as_str()) {
        Ok(true)
    } else if FALSE.contains(&word.as_str()) {
        Ok(false)
    } else {
        Err(ParseError::Bool)
    }
}
