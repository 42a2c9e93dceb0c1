//! [`Field`] takes the text of a cell, cleans, parses and checks it, and gives a value or the reason to reject the row.

use std::borrow::Cow;

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_schema::RejectCode;
use tidemark_types::{Column, ParseError, Parser, Style, StyleHint, Type, Value};

/// A byte-order mark, a zero-width space and marks of direction, which come along when text is copied.
const INVISIBLE: [char; 4] = ['\u{feff}', '\u{200b}', '\u{200e}', '\u{200f}'];

/// A column of a stream, with the rules that turn a cell into its value.
#[derive(Clone, Debug)]
pub struct Field {
    pub column: Column,
    /// Other names that the column has in headers.
    pub aliases: Vec<String>,
    pub parser: Parser,
    /// Further spellings of "no value", beyond those that every field knows.
    pub nulls: Vec<String>,
    pub default: Option<Value<'static>>,
    pub keeps_spaces: bool,
    /// Characters to remove from both ends of a cell.
    pub strip: Vec<char>,
    /// Picks the value out of a cell: the expression's first group, or else its whole match.
    pub extract: Option<Rule<Regex>>,
    pub case: Option<Case>,
    pub pattern: Option<Rule<Regex>>,
    pub min: Option<Rule<Value<'static>>>,
    pub max: Option<Rule<Value<'static>>>,
    pub one_of: Option<Rule<Vec<Value<'static>>>>,
}

/// The case that a text is changed to.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    Upper,
    Lower,
}

/// A rule, and the reason given to a value that breaks it.
#[derive(Clone, Debug)]
pub struct Rule<T> {
    pub test: T,
    pub reason: String,
}

/// Why a cell is not a value of its field.
#[derive(Debug, PartialEq, Eq)]
pub struct InvalidCell {
    pub code: RejectCode,
    pub reason: String,
}

impl<T> Rule<T> {
    fn violation(&self) -> InvalidCell {
        InvalidCell { code: RejectCode::Rule, reason: self.reason.clone() }
    }
}

fn require<T>(rule: &Option<Rule<T>>, holds: impl FnOnce(&T) -> bool) -> Result<(), InvalidCell> {
    match rule {
        Some(rule) if !holds(&rule.test) => Err(rule.violation()),
        _ => Ok(()),
    }
}

/// Whether `one <= other`, with a fast path for integers.
#[inline(always)]
fn is_at_most(one: &Value<'_>, other: &Value<'_>) -> bool {
    if let (Value::Int(one), Value::Int(other)) = (one, other) { one <= other } else { one <= other }
}

impl Field {
    /// Whether a file can do without this column.
    pub fn may_be_absent(&self) -> bool {
        !self.column.required || self.default.is_some()
    }

    /// Cleans, parses and checks one cell of text. `inferred` is the style of its column.
    pub fn read<'a>(&self, cell: &'a str, inferred: Option<Style>) -> Result<Value<'a>, InvalidCell> {
        self.read_with(cell, |parser, text| parser.parse(text, inferred))
    }

    /// The fast path of [`read`](Self::read), for a valid value that needs no cleaning. `None` for any other cell.
    #[inline(always)]
    pub fn read_plain<'a>(&self, cell: &'a str, inferred: Option<Style>) -> Option<Value<'a>> {
        let bytes = cell.as_bytes();
        let starts_clean = bytes.first()?.is_ascii_alphanumeric() || matches!(bytes, [b'-', _, ..]);
        let has_right_case = match self.case {
            Some(Case::Upper) => bytes.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_lowercase()),
            Some(Case::Lower) => bytes.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()),
            _ => true,
        };
        let is_untouched =
            self.strip.is_empty() && self.extract.is_none() && self.nulls.iter().all(|null| null != cell);
        if !(starts_clean && bytes.last()?.is_ascii_graphic() && has_right_case && is_untouched) {
            return None;
        }
        let value = self.parser.parse_plain(cell, inferred)?;
        let passes_rules = self.pattern.as_ref().is_none_or(|pattern| pattern.test.is_match(cell))
            && self.min.as_ref().is_none_or(|min| is_at_most(&min.test, &value))
            && self.max.as_ref().is_none_or(|max| is_at_most(&value, &max.test))
            && self.one_of.as_ref().is_none_or(|allowed| allowed.test.contains(&value));
        passes_rules.then_some(value)
    }

    /// Like [`read`](Self::read), for a cell that its file stores as a number.
    pub fn read_native<'a>(&self, cell: &'a str) -> Result<Value<'a>, InvalidCell> {
        self.read_with(cell, Parser::parse_native)
    }

    /// Like [`read`](Self::read), while the column's style is not known: uses whichever style gives a value.
    pub fn read_in_any_style<'a>(&self, cell: &'a str) -> Result<Value<'a>, InvalidCell> {
        let [one, other] = self.parser.candidate_styles().map_or([None; 2], |styles| styles.map(Some));
        self.read(cell, one).or_else(|_| self.read(cell, other))
    }

    /// What a cell says of its column's style.
    pub fn hint(&self, cell: &str) -> Option<StyleHint> {
        self.parser.hint(&self.cleaned(cell)?)
    }

    /// Rewrites the value within a cell so that it can be read only in `style`, as [`Parser::spell_out`] does. `None`
    /// unless the value has two readings, as `01/02/2024` has.
    pub fn spell_out(&self, cell: &str, style: Style) -> Option<String> {
        let text = self.cleaned(cell)?;
        Some(cell.replacen(&*text, &self.parser.spell_out(&text, style)?, 1))
    }

    /// The text that the parser gets for a cell. `None` if the cell has no value, or nothing to `extract`.
    pub fn cleaned<'a>(&self, cell: &'a str) -> Option<Cow<'a, str>> {
        self.clean(self.trimmed(cell)?).ok()
    }

    /// Whether a cell of a date or time is a count of days, like `19844`, and no `format` says from which day.
    pub fn has_bare_day_number(&self, cell: &str) -> bool {
        self.column.ty.is_temporal() && self.cleaned(cell).is_some_and(|text| self.parser.is_bare_day_number(&text))
    }

    /// Whether some rule looks at how a value is written, so that even a typed value has to be read as text.
    pub fn has_text_rules(&self) -> bool {
        !self.strip.is_empty() || !self.nulls.is_empty() || self.extract.is_some() || self.pattern.is_some()
    }

    /// Checks a value that is already of the field's type.
    pub fn check(&self, value: &Value<'_>) -> Result<(), InvalidCell> {
        require(&self.min, |min| value >= min)?;
        require(&self.max, |max| value <= max)?;
        require(&self.one_of, |allowed| allowed.iter().any(|allowed| allowed == value))
    }

    /// The cell without the blanks and `strip` characters at its ends. `None` if the cell has no value.
    fn trimmed<'a>(&self, cell: &'a str) -> Option<&'a str> {
        let is_blank = |c: char| c.is_whitespace() || INVISIBLE.contains(&c);
        let trimmed = cell.trim_matches(is_blank);
        if self.is_null(trimmed) {
            return None;
        }
        if self.strip.is_empty() {
            return Some(if self.keeps_spaces { cell } else { trimmed });
        }
        let stripped = trimmed.trim_matches(|c: char| is_blank(c) || self.strip.contains(&c));
        if self.is_null(stripped) { None } else { Some(stripped) }
    }

    fn read_with<'a>(
        &self,
        cell: &'a str,
        parse: impl for<'t> Fn(&Parser, &'t str) -> Result<Value<'t>, ParseError>,
    ) -> Result<Value<'a>, InvalidCell> {
        let Some(stripped) = self.trimmed(cell) else {
            return match &self.default {
                Some(default) => Ok(default.clone()),
                None if self.column.required => {
                    Err(InvalidCell { code: RejectCode::Required, reason: "is required".to_owned() })
                }
                None => Ok(Value::Null),
            };
        };
        let text = self.clean(stripped)?;
        require(&self.pattern, |pattern| pattern.is_match(&text))?;
        let value = match text {
            Cow::Borrowed(text) => parse(&self.parser, text),
            Cow::Owned(text) => parse(&self.parser, &text).map(Value::into_owned),
        };
        let value = value.map_err(|why| InvalidCell { code: RejectCode::Type, reason: why.to_string() })?;
        self.check(&value)?;
        Ok(value)
    }

    /// Whether a cell stands for no value. In text, `NA` is Namibia and `-` is a dash; in other types they mean null.
    fn is_null(&self, cell: &str) -> bool {
        let is_text = matches!(self.column.ty, Type::Text | Type::List);
        cell.is_empty()
            || cell == r"\N"
            || self.nulls.iter().any(|null| null == cell)
            || (!is_text && ["NA", "N/A", "null", "-"].iter().any(|null| null.eq_ignore_ascii_case(cell)))
    }

    /// Applies the field's `extract` and `case`.
    fn clean<'a>(&self, mut text: &'a str) -> Result<Cow<'a, str>, InvalidCell> {
        if let Some(rule) = &self.extract {
            let found = rule.test.captures(text).and_then(|groups| groups.get(1).or(groups.get(0)));
            text = found.ok_or_else(|| rule.violation())?.as_str();
        }
        Ok(match self.case {
            Some(Case::Upper) if text.chars().any(char::is_lowercase) => text.to_uppercase().into(),
            Some(Case::Lower) if text.chars().any(char::is_uppercase) => text.to_lowercase().into(),
            _ => text.into(),
        })
    }
}
