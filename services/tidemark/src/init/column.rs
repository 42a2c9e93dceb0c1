//! What the values of one column have in common.

use std::collections::{BTreeSet, HashSet};

use tidemark_reader::RawCell;
use tidemark_values::{Parser, TimeFormat, Timestamp, Type, Value};

/// Counting stops here.
pub const MANY: usize = 5000;
const STANDARD_NULLS: [&str; 4] = ["na", "n/a", "null", "-"];
/// Beside numbers or dates, these too can only mean that there is none.
const OTHER_NULLS: [&str; 12] =
    ["[x]", "[c]", "[z]", "#n/a", "nan", "nat", "none", "n.a.", "n/d", "nil", "unknown", "missing"];
const TIME_WORDS: [&str; 9] = ["time", "timestamp", "ts", "date", "datetime", "epoch", "at", "created", "updated"];
const CODE_WORDS: [&str; 9] = ["zip", "zipcode", "postcode", "postal", "phone", "telephone", "isbn", "ean", "ip"];
const MONEY: Type = Type::Decimal { precision: 18, scale: 2 };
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
    is_money: bool,
    /// While every value is a whole number and then this word, as in `149 min`.
    unit: Option<Option<String>>,
    pub times: Option<(Timestamp, Timestamp)>,
}

pub struct Choice {
    pub ty: Type,
    pub format: Option<&'static str>,
    pub unit: Option<String>,
}

impl Profile {
    /// `declared` is the column's type in a file that has a schema.
    pub fn new(name: String, header: String, declared: Option<Type>) -> Self {
        let has_word = |words: &[&str]| name.split('_').any(|word| words.contains(&word));
        let mut possible = vec![Parser::new(Type::Bool), Parser::new(Type::Date), Parser::new(Type::Timestamp)];
        if has_word(&TIME_WORDS) {
            let epochs = [1_000_000, 1000].map(|micros_per_unit| Parser {
                format: TimeFormat::Epoch { micros_per_unit },
                ..Parser::new(Type::Timestamp)
            });
            possible.splice(1..1, epochs);
        }
        if !has_word(&CODE_WORDS) {
            possible.extend([Type::Int, MONEY, Type::Float].map(Parser::new));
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
            is_money: declared == Some(MONEY),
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
        let has_values = self.empty + self.nulls < self.rows;
        let unit = self.unit.clone().flatten();
        match self.possible.iter().find(|parser| parser.ty != MONEY || self.is_money).filter(|_| has_values) {
            Some(parser) => {
                let format = if let TimeFormat::Epoch { micros_per_unit } = parser.format {
                    Some(if micros_per_unit == 1000 { "epoch_millis" } else { "epoch_seconds" })
                } else {
                    None
                };
                Choice { ty: parser.ty, format, unit: None }
            }
            None => Choice { ty: if unit.is_some() { Type::Int } else { Type::Text }, format: None, unit },
        }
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
        self.is_money |= self.possible.iter().any(|parser| parser.ty == MONEY) && Parser::is_money(text);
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
            Type::Date | Type::Timestamp => is_number && !self.name.split('_').any(|word| TIME_WORDS.contains(&word)),
            // `1E5` is a code more often than a number.
            _ => {
                is_code
                    || (!is_native
                        && text.contains(['e', 'E'])
                        && !text.contains(['.', ',', '+', '-'])
                        && !Parser::is_money(text))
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

/// Whether a mark is followed by other than three digits, so that it cannot be between thousands.
fn has_fraction(number: &str) -> bool {
    number
        .rsplit_once(['.', ','])
        .is_some_and(|(_, after)| ![0, 3].contains(&after.bytes().take_while(u8::is_ascii_digit).count()))
}
