//! What the values of one column have in common.

use std::collections::{BTreeSet, HashSet};

use arrow::compute::kernels::cast_utils::string_to_time_nanoseconds;
use tidemark_files::RawCell;
use tidemark_types::{Parser, TimeFormat, Timestamp, Type, Value};

use super::words;

/// Counting stops here.
pub const MANY: usize = 5000;
const STANDARD_NULLS: [&str; 4] = ["na", "n/a", "null", "-"];
/// Beside numbers or dates, these too can only mean that there is none.
const OTHER_NULLS: [&str; 12] =
    ["[x]", "[c]", "[z]", "#n/a", "nan", "nat", "none", "n.a.", "n/d", "nil", "unknown", "missing"];
/// The scales that are tried for money, the smallest first.
const MONEY_SCALES: [u8; 4] = [2, 4, 6, 8];
/// Of a column of codes, `NO` is Norway and `F` is female. It is one of truth values only if it has both of a pair.
const TRUTH_PAIRS: [(&str, &str); 13] = [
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
/// From 1980 to 2100, in seconds.
const EPOCH: std::ops::Range<i64> = 315_532_800..4_102_444_800;

pub struct Profile {
    pub name: String,
    /// As the file has it.
    pub header: String,
    /// The types that every value so far can have, the narrowest first.
    possible: Vec<Parser>,
    pub rows: u64,
    pub empty: u64,
    /// Cells that would be null if the column were not text.
    pub nulls: u64,
    pub other_nulls: BTreeSet<String>,
    pub distinct: HashSet<String>,
    pub longest: usize,
    declared: Option<Type>,
    has_currency: bool,
    /// Whether every value so far has just two digits after its decimal mark.
    has_cents: bool,
    /// Whether every value so far is a time of day.
    is_clock: bool,
    /// As in `18.00.00`.
    pub has_dotted_clock: bool,
    /// Also true of `24:00` and `10:00+02`, which SQL does not take for a time of day.
    pub looks_like_clock: bool,
    /// How many distinct values begin with a digit, and the first that does not.
    figures: usize,
    first_word: Option<String>,
    /// While every value is a whole number and then this word, as in `149 min`.
    unit: Option<Option<String>>,
    pub times: Option<(Timestamp, Timestamp)>,
}

pub struct Choice {
    pub ty: Type,
    pub format: Option<&'static str>,
    pub unit: Option<String>,
    pub two_digit_years: Option<i32>,
}

impl Choice {
    pub fn plain(ty: Type) -> Self {
        Self { ty, format: None, unit: None, two_digit_years: None }
    }
}

fn money(scale: u8) -> Type {
    Type::Decimal { precision: 18, scale }
}

impl Profile {
    /// `declared` is the column's type in a file that has a schema.
    pub fn new(name: String, header: String, declared: Option<Type>) -> Self {
        let mut possible = vec![Parser::new(Type::Bool), Parser::new(Type::Date), Parser::new(Type::Timestamp)];
        if words::is_about_time(&name) {
            let epochs = [1_000_000, 1000].map(|micros_per_unit| Parser {
                format: TimeFormat::Epoch { micros_per_unit },
                ..Parser::new(Type::Timestamp)
            });
            possible.splice(1..1, epochs);
        }
        if !words::is_code(&name) {
            let numbers = [Type::Int].into_iter().chain(MONEY_SCALES.map(money)).chain([Type::Float]);
            possible.extend(numbers.map(Parser::new));
        }
        possible.push(Parser::new(Type::List));
        match declared {
            // Dates are often stored as text, but a number or a truth value that is was meant to be.
            Some(Type::Text) => {
                possible.retain(|parser| parser.ty.is_temporal() && matches!(parser.format, TimeFormat::Any))
            }
            Some(ty) => possible = vec![Parser::new(ty)],
            None => {}
        }
        let (other_nulls, distinct) = Default::default();
        Self {
            name,
            header,
            possible,
            rows: 0,
            empty: 0,
            nulls: 0,
            other_nulls,
            distinct,
            longest: 0,
            declared,
            has_currency: false,
            has_cents: true,
            is_clock: true,
            has_dotted_clock: false,
            looks_like_clock: true,
            figures: 0,
            first_word: None,
            unit: declared.map(|_| None),
            times: None,
        }
    }

    pub fn add(&mut self, RawCell { text, is_native }: RawCell<'_>) {
        let text = text.trim();
        let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        (self.rows, self.longest) = (self.rows + 1, self.longest.max(text.len()));
        if text.is_empty() || text == r"\N" {
            self.empty += 1;
            return;
        }
        let is_new = !self.distinct.contains(text);
        if is_new && self.distinct.len() < MANY && text.len() < 200 {
            self.distinct.insert(text.to_owned());
        }
        if is_among(&STANDARD_NULLS)
            || is_among(&OTHER_NULLS)
            || (text.len() <= 5 && text.bytes().all(|byte| b"*.?-_:".contains(&byte)))
        {
            self.nulls += 1;
            self.other_nulls.extend((!is_among(&STANDARD_NULLS)).then(|| text.to_owned()));
        } else if is_new {
            self.narrow(text, is_native);
        }
    }

    pub fn choose(&self) -> Choice {
        let Some(parser) = self.possible.iter().find(|parser| self.suits(parser.ty)).filter(|_| self.has_values())
        else {
            let unit = self.unit.clone().flatten();
            return Choice { unit: unit.clone(), ..Choice::plain(if unit.is_some() { Type::Int } else { Type::Text }) };
        };
        let format = match parser.format {
            TimeFormat::Epoch { micros_per_unit: 1000 } => Some("epoch_millis"),
            TimeFormat::Epoch { .. } => Some("epoch_seconds"),
            _ => None,
        };
        Choice { format, ..Choice::plain(parser.ty) }
    }

    /// For a column whose `1.234` has turned out not to be a whole number.
    pub fn fractional_type(&self) -> Type {
        if self.has_currency || words::is_money(&self.name) { money(4) } else { Type::Float }
    }

    /// Whether only its two digits after the point speak for a decimal.
    pub fn is_money_by_looks(&self) -> bool {
        self.declared.is_none() && !self.has_currency && !words::is_money(&self.name)
    }

    pub fn is_time_of_day(&self) -> bool {
        self.is_clock && self.has_values()
    }

    /// A value that may be all that keeps the column from being one of numbers or dates.
    pub fn odd_one_out(&self) -> Option<&str> {
        let words = self.distinct.len().saturating_sub(self.figures + self.other_nulls.len());
        let is_rare = self.declared.is_none() && words <= 2 && self.figures >= 2 * words.max(1);
        self.first_word.as_deref().filter(|_| is_rare && !words::is_code(&self.name))
    }

    fn has_values(&self) -> bool {
        self.empty + self.nulls < self.rows
    }

    /// Whether a type that every value can have is also the one that is meant.
    fn suits(&self, ty: Type) -> bool {
        match ty {
            Type::Bool => self.has_truth_values(),
            Type::Decimal { scale, .. } => {
                let looks_like_money = scale == 2 && self.has_cents && !words::is_measurement(&self.name);
                self.declared.is_some() || self.has_currency || words::is_money(&self.name) || looks_like_money
            }
            _ => true,
        }
    }

    fn has_truth_values(&self) -> bool {
        let has = |word: &str| self.distinct.iter().any(|value| value.to_lowercase() == word);
        let is_spanish = ["si", "Si"].iter().any(|yes| self.distinct.contains(*yes)) && has("no");
        has("true") || has("false") || is_spanish || TRUTH_PAIRS.iter().any(|(yes, no)| has(yes) && has(no))
    }

    fn narrow(&mut self, text: &str, is_native: bool) {
        let (possible, mut instant) = (std::mem::take(&mut self.possible), None);
        let suits = |parser: &Parser| {
            self.read(parser, text, is_native).inspect(|value| instant = instant.or(value.instant())).is_some()
        };
        self.possible = possible.into_iter().filter(suits).collect();
        if let Some(instant) = instant {
            self.times =
                Some(self.times.map_or((instant, instant), |(first, last)| (first.min(instant), last.max(instant))));
        }
        self.has_currency |=
            self.possible.iter().any(|parser| parser.ty.is_numeric()) && Parser::currency(text).is_some();
        self.has_cents &= digits_after_mark(text) == Some(2) && !text.contains('%');
        self.is_clock =
            self.is_clock && string_to_time_nanoseconds(&with_colons(text)).is_ok() && with_colons(text).contains(':');
        self.has_dotted_clock |= self.is_clock && !text.contains(':');
        self.looks_like_clock &=
            with_colons(text).split_once(':').is_some_and(|(hour, _)| hour.len() <= 2 && hour.parse::<u8>().is_ok());
        if text.trim_start_matches('-').starts_with(|c: char| c.is_ascii_digit()) {
            self.figures += 1;
        } else if self.first_word.is_none() {
            self.first_word = Some(text.chars().take(40).collect());
        }
        let is_count = |number: &str| number.parse::<u32>().is_ok_and(|count| count.to_string() == number);
        let unit = text.split_once(' ').filter(|(number, unit)| {
            is_count(number) && unit.len() <= 8 && unit.bytes().all(|byte| byte.is_ascii_lowercase())
        });
        let unit = unit.map(|(_, unit)| unit.to_owned());
        self.unit =
            Some(self.unit.take().map_or(unit.clone(), |known| known.filter(|known| Some(known) == unit.as_ref())));
    }

    /// Stricter than a field of that type would be: `007` is a number to a field, and here a reason to keep text.
    fn read<'a>(&self, parser: &Parser, text: &'a str, is_native: bool) -> Option<Value<'a>> {
        let digits = text.trim_start_matches(['-', '+']).as_bytes();
        let is_code = matches!(digits, [b'0', b'0'..=b'9', ..])
            || (digits.iter().all(u8::is_ascii_digit)
                && (text.starts_with('+') && digits.len() > 7 || text.parse::<i64>().is_err()));
        let is_number =
            digits.iter().all(|byte| byte.is_ascii_digit() || b".,".contains(byte)) && text.matches('.').count() < 2;
        let is_barred = match parser.ty {
            Type::Bool => is_number,
            Type::List => {
                !(text.starts_with('[')
                    && serde_json::from_str::<Vec<serde_json::Value>>(text)
                        .is_ok_and(|items| items.iter().all(|item| !item.is_object() && !item.is_array())))
            }
            _ if matches!(parser.format, TimeFormat::Epoch { .. }) => !is_number,
            Type::Date | Type::Timestamp => is_number && !words::is_about_time(&self.name),
            // `1E5` is a code more often than a number.
            _ => {
                is_code
                    || (!is_native
                        && text.contains(['e', 'E'])
                        && !text.contains(['.', ',', '+', '-'])
                        && Parser::currency(text).is_none())
            }
        };
        let is_plausible = |value: &Value<'_>| match (parser.ty, value.instant()) {
            (_, Some(instant))
                if is_number && (text.len() != 8 || matches!(parser.format, TimeFormat::Epoch { .. })) =>
            {
                text.len() > 8 && EPOCH.contains(&(instant.micros() / 1_000_000))
            }
            // `3.0` is an int to a field, but the next file will have `3.5`.
            (Type::Int, _) => !text.contains('%') && (!is_native || !text.contains('.')) && !has_fraction(text),
            _ => true,
        };
        let styles = parser.open_styles().map_or([None; 2], |styles| styles.map(Some));
        let read = |style| if is_native { parser.parse_native(text) } else { parser.parse(text, style) };
        styles.into_iter().filter(|_| !is_barred).find_map(|style| read(style).ok()).filter(is_plausible)
    }
}

fn with_colons(clock: &str) -> String {
    if clock.matches('.').count() == 2 && !clock.contains(':') { clock.replace('.', ":") } else { clock.to_owned() }
}

/// Whether a mark is followed by other than three digits, so that it cannot be between thousands.
fn has_fraction(number: &str) -> bool {
    digits_after_mark(number).is_some_and(|digits| ![0, 3].contains(&digits))
}

fn digits_after_mark(number: &str) -> Option<usize> {
    number.rsplit_once(['.', ',']).map(|(_, after)| after.bytes().take_while(u8::is_ascii_digit).count())
}
