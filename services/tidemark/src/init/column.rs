//! Profiles one column: takes its values one by one, and chooses the field type that fits them all.

use std::collections::{BTreeSet, HashSet};

use arrow::compute::kernels::cast_utils::string_to_time_nanoseconds;
use tidemark_files::RawCell;
use tidemark_types::{Parser, TimeFormat, Timestamp, Type, Value};

use super::words;

/// The most distinct values that a profile remembers.
pub const MAX_DISTINCT: usize = 5000;
/// The words that every field takes for null, unless it is text or a list.
const STANDARD_NULLS: [&str; 4] = ["na", "n/a", "null", "-"];
/// In a column of numbers or dates these words can only mean null too, but the field must list them under `nulls`.
const OTHER_NULLS: [&str; 12] =
    ["[x]", "[c]", "[z]", "#n/a", "nan", "nat", "none", "n.a.", "n/d", "nil", "unknown", "missing"];
/// The scales that are tried for money, the smallest first.
const MONEY_SCALES: [u8; 4] = [2, 4, 6, 8];
/// A column is boolean only if it has both words of a pair: in a column of codes, `NO` is Norway and `F` is female.
const BOOLEAN_PAIRS: [(&str, &str); 13] = [
    ("t", "f"),
    ("yes", "no"),
    ("y", "n"),
    ("on", "off"),
    ("ja", "nein"),
    ("ja", "nee"),
    ("wahr", "falsch"),
    ("oui", "non"),
    ("vrai", "faux"),
    ("sí", "no"),
    ("verdadero", "falso"),
    ("sim", "não"),
    ("sim", "nao"),
];
/// The Unix times that are plausible in a file: from 1980 to 2100, in seconds.
const PLAUSIBLE_EPOCHS: std::ops::Range<i64> = 315_532_800..4_102_444_800;

/// What the values of a column seen so far have in common.
pub struct ColumnProfile {
    pub name: String,
    /// The column's name as the file has it.
    pub header: String,
    /// A parser for each type that every value so far can have, the narrowest type first.
    possible: Vec<Parser>,
    /// How many cells have been seen, empty ones included.
    pub rows: u64,
    pub empty: u64,
    /// Cells that would be null if the column were not text.
    pub nulls: u64,
    /// The spellings among `nulls` that a field takes for null only if it lists them.
    pub other_nulls: BTreeSet<String>,
    /// The first [`MAX_DISTINCT`] distinct values, apart from very long ones.
    pub distinct: HashSet<String>,
    /// The length of the longest value, in bytes.
    pub longest: usize,
    /// The column's type in a file that has a schema, such as Parquet.
    declared: Option<Type>,
    /// Whether some number has a sign or code of a currency.
    has_currency: bool,
    /// Whether every value so far has just two digits after its decimal mark.
    has_cents: bool,
    /// Whether every value so far is a time of day.
    is_clock: bool,
    /// Whether a time of day is written with dots, as in `18.00.00`.
    pub has_dotted_clock: bool,
    /// Like `is_clock`, but also true of `24:00` and `10:00+02`, which SQL does not take for a time of day.
    pub looks_like_clock: bool,
    /// How many distinct values begin with a digit, after any minus sign.
    digit_values: usize,
    /// The first value that does not begin with a digit, and is not a word for null.
    first_word: Option<String>,
    /// The word that follows a whole number in every value, as in `149 min`. `None` before the first value, and
    /// `Some(None)` once a common unit is ruled out.
    unit: Option<Option<String>>,
    /// The earliest and the latest time among the values.
    pub times: Option<(Timestamp, Timestamp)>,
}

/// The type chosen for a column, with the settings needed to parse it.
pub struct TypeChoice {
    pub ty: Type,
    /// The field's `format`, for times that are written as numbers.
    pub format: Option<&'static str>,
    /// The word after each number, which the field is to cut off.
    pub unit: Option<String>,
    /// The earliest year that two digits stand for.
    pub two_digit_years: Option<i32>,
}

impl TypeChoice {
    pub fn plain(ty: Type) -> Self {
        Self { ty, format: None, unit: None, two_digit_years: None }
    }
}

fn money(scale: u8) -> Type {
    Type::Decimal { precision: 18, scale }
}

impl ColumnProfile {
    /// `declared` is the column's type in a file that has a schema.
    pub fn new(name: String, header: String, declared: Option<Type>) -> Self {
        let mut possible = vec![Parser::new(Type::Bool), Parser::new(Type::Date), Parser::new(Type::Timestamp)];
        if words::is_about_time(&name) {
            let epochs = [1_000_000, 1000].map(|micros_per_unit| Parser {
                format: TimeFormat::Epoch { micros_per_unit },
                ..Parser::new(Type::Timestamp)
            });
            // These go before the parsers that take any format, so that for a column of Unix times one of them is
            // chosen, and the field gets a `format` that says seconds or milliseconds.
            possible.splice(1..1, epochs);
        }
        if !words::is_code(&name) {
            let numbers = [Type::Int].into_iter().chain(MONEY_SCALES.map(money)).chain([Type::Float]);
            possible.extend(numbers.map(Parser::new));
        }
        possible.push(Parser::new(Type::List));
        match declared {
            // Dates are often stored as text, but a number or a boolean that is stored as text was meant to be text.
            Some(Type::Text) => {
                possible.retain(|parser| parser.ty.is_temporal() && matches!(parser.format, TimeFormat::Any))
            }
            Some(ty) => possible = vec![Parser::new(ty)],
            None => {}
        }
        Self {
            name,
            header,
            possible,
            rows: 0,
            empty: 0,
            nulls: 0,
            other_nulls: BTreeSet::new(),
            distinct: HashSet::new(),
            longest: 0,
            declared,
            has_currency: false,
            has_cents: true,
            is_clock: true,
            has_dotted_clock: false,
            looks_like_clock: true,
            digit_values: 0,
            first_word: None,
            unit: declared.map(|_| None),
            times: None,
        }
    }

    pub fn add(&mut self, RawCell { text, is_native }: RawCell<'_>) {
        let text = text.trim();
        let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        self.rows += 1;
        self.longest = self.longest.max(text.len());
        if text.is_empty() || text == r"\N" {
            self.empty += 1;
            return;
        }
        let is_new = !self.distinct.contains(text);
        if is_new && self.distinct.len() < MAX_DISTINCT && text.len() < 200 {
            self.distinct.insert(text.to_owned());
        }
        let is_placeholder = text.len() <= 5 && text.bytes().all(|byte| b"*.?-_:".contains(&byte));
        if is_among(&STANDARD_NULLS) {
            self.nulls += 1;
        } else if is_among(&OTHER_NULLS) || is_placeholder {
            self.nulls += 1;
            self.other_nulls.insert(text.to_owned());
        } else if is_new {
            self.narrow(text, is_native);
        }
    }

    /// The narrowest type that suits every value. If there is none, the column is text, or an int if every value has
    /// the same unit, as in `149 min`.
    pub fn choose(&self) -> TypeChoice {
        let narrowest =
            if self.has_values() { self.possible.iter().find(|parser| self.suits(parser.ty)) } else { None };
        let Some(parser) = narrowest else {
            let unit = self.unit.clone().flatten();
            let ty = if unit.is_some() { Type::Int } else { Type::Text };
            return TypeChoice { unit, ..TypeChoice::plain(ty) };
        };
        let format = match parser.format {
            TimeFormat::Epoch { micros_per_unit: 1000 } => Some("epoch_millis"),
            TimeFormat::Epoch { .. } => Some("epoch_seconds"),
            _ => None,
        };
        TypeChoice { format, ..TypeChoice::plain(parser.ty) }
    }

    /// The type for a column that was taken for integers, because `1.234` can mean 1234, and whose point has turned out
    /// to be a decimal point.
    pub fn fractional_type(&self) -> Type {
        if self.has_currency || words::is_money(&self.name) { money(4) } else { Type::Float }
    }

    /// For a column that has been typed as a decimal: whether that rests only on its values having two digits after the
    /// point, and not on a declared type, a currency or the column's name.
    pub fn is_money_by_looks(&self) -> bool {
        self.declared.is_none() && !self.has_currency && !words::is_money(&self.name)
    }

    pub fn is_time_of_day(&self) -> bool {
        self.is_clock && self.has_values()
    }

    /// The first word in a column that has at most two distinct words and mostly values that begin with a digit, such
    /// as `pending` among prices. That word may be all that keeps the column from being one of numbers or dates.
    pub fn odd_one_out(&self) -> Option<&str> {
        let word_count = self.distinct.len().saturating_sub(self.digit_values + self.other_nulls.len());
        let is_rare = self.declared.is_none() && word_count <= 2 && self.digit_values >= 2 * word_count.max(1);
        if is_rare && !words::is_code(&self.name) { self.first_word.as_deref() } else { None }
    }

    fn has_values(&self) -> bool {
        self.empty + self.nulls < self.rows
    }

    /// Whether a type that every value can have is also the one that is meant.
    fn suits(&self, ty: Type) -> bool {
        match ty {
            Type::Bool => self.has_boolean_words(),
            Type::Decimal { scale, .. } => {
                let looks_like_money = scale == 2 && self.has_cents && !words::is_measurement(&self.name);
                self.declared.is_some() || self.has_currency || words::is_money(&self.name) || looks_like_money
            }
            _ => true,
        }
    }

    fn has_boolean_words(&self) -> bool {
        let has = |word: &str| self.distinct.iter().any(|value| value.to_lowercase() == word);
        // `si` without its accent counts only in these spellings, because `SI` is a country code.
        let is_spanish = ["si", "Si"].iter().any(|yes| self.distinct.contains(*yes)) && has("no");
        has("true") || has("false") || is_spanish || BOOLEAN_PAIRS.iter().any(|(yes, no)| has(yes) && has(no))
    }

    /// Rules out the types, and the other properties, that a new value contradicts. `is_native` says that the file has
    /// the value as a number, as JSON or a workbook can, and not as text.
    fn narrow(&mut self, text: &str, is_native: bool) {
        let mut possible = std::mem::take(&mut self.possible);
        let mut instant: Option<Timestamp> = None;
        possible.retain(|parser| {
            let Some(value) = self.parse_strictly(parser, text, is_native) else { return false };
            instant = instant.or(value.instant());
            true
        });
        self.possible = possible;
        if let Some(instant) = instant {
            let (first, last) = self.times.unwrap_or((instant, instant));
            self.times = Some((first.min(instant), last.max(instant)));
        }
        let may_be_numeric = self.possible.iter().any(|parser| parser.ty.is_numeric());
        self.has_currency |= may_be_numeric && Parser::currency(text).is_some();
        self.has_cents &= digits_after_separator(text) == Some(2) && !text.contains('%');

        let clock = with_colons(text);
        self.is_clock = self.is_clock && string_to_time_nanoseconds(&clock).is_ok() && clock.contains(':');
        self.has_dotted_clock |= self.is_clock && !text.contains(':');
        let is_hour = |hour: &str| hour.len() <= 2 && hour.parse::<u8>().is_ok();
        self.looks_like_clock &= clock.split_once(':').is_some_and(|(hour, _)| is_hour(hour));

        if text.trim_start_matches('-').starts_with(|c: char| c.is_ascii_digit()) {
            self.digit_values += 1;
        } else if self.first_word.is_none() {
            self.first_word = Some(text.chars().take(40).collect());
        }
        let unit = unit_of(text);
        self.unit = Some(match self.unit.take() {
            None => unit.map(str::to_owned),
            Some(known) => known.filter(|known| Some(known.as_str()) == unit),
        });
    }

    /// Parses a value more strictly than a field would: `007` is a number to a field, and here a reason to keep text.
    fn parse_strictly<'a>(&self, parser: &Parser, text: &'a str, is_native: bool) -> Option<Value<'a>> {
        let digits = text.trim_start_matches(['-', '+']).as_bytes();
        let has_leading_zero = matches!(digits, [b'0', b'0'..=b'9', ..]);
        let is_like_phone_number = text.starts_with('+') && digits.len() > 7;
        // Digits that identify something and are no quantity: `007`, `+4930123456`, or too many for an int.
        let is_code = has_leading_zero
            || (digits.iter().all(u8::is_ascii_digit) && (is_like_phone_number || text.parse::<i64>().is_err()));
        let is_epoch = matches!(parser.format, TimeFormat::Epoch { .. });
        let is_number =
            digits.iter().all(|byte| byte.is_ascii_digit() || b".,".contains(byte)) && text.matches('.').count() < 2;
        let is_ruled_out = match parser.ty {
            Type::Bool => is_number,
            Type::List => !is_flat_json_array(text),
            _ if is_epoch => !is_number,
            Type::Date | Type::Timestamp => is_number && !words::is_about_time(&self.name),
            // The numeric types. As text, `1E5` is a code more often than a number, unlike `1.5E5` or `1E+5`.
            _ => {
                is_code
                    || (!is_native
                        && text.contains(['e', 'E'])
                        && !text.contains(['.', ',', '+', '-'])
                        && Parser::currency(text).is_none())
            }
        };
        if is_ruled_out {
            return None;
        }
        let is_plausible = |value: &Value<'_>| match (parser.ty, value.instant()) {
            // A bare number is a time only if it is a date like `20250513`, or a plausible Unix time.
            (_, Some(instant)) if is_number && (text.len() != 8 || is_epoch) => {
                text.len() > 8 && PLAUSIBLE_EPOCHS.contains(&(instant.micros() / 1_000_000))
            }
            // A field would read `3.0` as an int, but the next file may have `3.5` in that column.
            (Type::Int, _) => !text.contains('%') && (!is_native || !text.contains('.')) && !has_fraction(text),
            _ => true,
        };
        let styles = parser.candidate_styles().map_or([None; 2], |styles| styles.map(Some));
        let read = |style| if is_native { parser.parse_native(text) } else { parser.parse(text, style) };
        styles.into_iter().find_map(|style| read(style).ok()).filter(is_plausible)
    }
}

/// The `min` of `149 min`: a short lowercase word after a whole number.
fn unit_of(text: &str) -> Option<&str> {
    let (number, unit) = text.split_once(' ')?;
    let is_count = number.parse::<u32>().is_ok_and(|count| count.to_string() == number);
    let is_word = unit.len() <= 8 && unit.bytes().all(|byte| byte.is_ascii_lowercase());
    (is_count && is_word).then_some(unit)
}

fn is_flat_json_array(text: &str) -> bool {
    let is_scalar = |item: &serde_json::Value| !item.is_object() && !item.is_array();
    text.starts_with('[')
        && serde_json::from_str::<Vec<serde_json::Value>>(text).is_ok_and(|items| items.iter().all(is_scalar))
}

/// Turns `18.00.00` into `18:00:00`, and leaves other text as it is.
fn with_colons(clock: &str) -> String {
    if clock.matches('.').count() == 2 && !clock.contains(':') { clock.replace('.', ":") } else { clock.to_owned() }
}

/// Whether the last point or comma is followed by other than three digits, so that it cannot separate thousands.
fn has_fraction(number: &str) -> bool {
    digits_after_separator(number).is_some_and(|digits| ![0, 3].contains(&digits))
}

fn digits_after_separator(number: &str) -> Option<usize> {
    number.rsplit_once(['.', ',']).map(|(_, after)| after.bytes().take_while(u8::is_ascii_digit).count())
}
