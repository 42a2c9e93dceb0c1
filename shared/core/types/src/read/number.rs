//! Numbers as people write them. Nothing is rounded or guessed: a spelling with two readings needs a [`Style`].

use std::borrow::Cow;

use super::currency::currencies;
use super::{Ambiguity, ParseError, Style, StyleHint};

/// The currencies whose countries write a decimal point.
const POINT_SIGNS: [&str; 6] = ["$", "US$", "£", "¥", "₹", "Rs"];
const MINUSES: [char; 4] = ['-', '－', '\u{2212}', '\u{2013}'];
/// A spreadsheet shows numbers from here on like `1.23457E+11`, and saves them as it shows them.
const SHOWN_ROUNDED_FROM: i128 = 100_000_000_000;

/// A number split into its sign, digits, exponent and unit. Its decimal mark may still be ambiguous.
#[derive(Default)]
pub(super) struct ParsedNumber<'a> {
    is_negative: bool,
    /// Digits, and the marks between them.
    body: Cow<'a, str>,
    exponent: Option<i16>,
    is_percent: bool,
    currency: Option<&'a str>,
}

/// `digits` times ten to the power of `exponent`.
pub(super) struct ExactNumber {
    is_negative: bool,
    digits: String,
    exponent: i64,
    /// Whether it was written with an exponent, like `1.2E+11`.
    had_exponent: bool,
}

impl<'a> ParsedNumber<'a> {
    pub fn read(text: &'a str) -> Option<Self> {
        // A spreadsheet's accounting format shows zero as a dash beside the currency.
        let beside_dash = text.strip_suffix('-').or(text.strip_prefix('-')).map(str::trim);
        if let Some(currency) = beside_dash
            && !currency.ends_with(char::is_numeric)
            && currencies().any(|name| name == currency)
        {
            return Some(Self { body: "0".into(), currency: Some(currency), ..Self::default() });
        }
        // Accountants write a negative number in brackets.
        let bracketed = text.strip_prefix('(').and_then(|inside| inside.strip_suffix(')'));
        let mut number = Self { is_negative: bracketed.is_some(), ..Self::default() };
        let rest = number.without_prefixes(bracketed.unwrap_or(text))?;
        let rest = number.without_suffixes(rest)?;
        let body = match rest.split_once(['e', 'E']) {
            Some((body, exponent)) => {
                number.exponent = Some(exponent.parse().ok()?);
                body
            }
            None => rest,
        };
        number.body = if body.is_ascii() { body.into() } else { body.chars().map(plain_character).collect() };
        let is_legal = number.body.bytes().all(|byte| byte.is_ascii_digit() || b".,' ".contains(&byte));
        let has_two_units = number.is_percent && number.currency.is_some();
        (is_legal && !has_two_units).then_some(number)
    }

    pub fn currency(&self) -> Option<&'a str> {
        self.currency
    }

    /// Records the sign and the currency before the digits, and returns the rest. `None` if anything else is there.
    fn without_prefixes(&mut self, mut rest: &'a str) -> Option<&'a str> {
        let mut has_sign = self.is_negative;
        while !rest.starts_with(|c: char| c.is_numeric() || c == '.' || c == ',') {
            let negative = rest.strip_prefix(MINUSES);
            let positive = rest.strip_prefix('+');
            rest = match negative.or(positive) {
                Some(after) if !has_sign => {
                    has_sign = true;
                    self.is_negative = negative.is_some();
                    after
                }
                _ => {
                    let currency = currencies().find(|name| rest.starts_with(name))?;
                    self.set_currency(currency)?;
                    &rest[currency.len()..]
                }
            };
            rest = rest.trim_start();
        }
        Some(rest)
    }

    /// Records the percent sign, minus and currency after the digits, and returns the rest. `None` if anything else is
    /// there.
    fn without_suffixes(&mut self, mut rest: &'a str) -> Option<&'a str> {
        while !rest.ends_with(char::is_numeric) {
            if !self.is_percent
                && let Some(before) = rest.strip_suffix('%')
            {
                self.is_percent = true;
                rest = before;
            } else if !self.is_negative
                && let Some(before) = rest.strip_suffix('-')
                && before.ends_with(char::is_numeric)
            {
                self.is_negative = true;
                rest = before;
            } else if rest.strip_suffix('.').is_some_and(|before| before.ends_with(char::is_numeric)) {
                break;
            } else {
                let currency = currencies().find(|name| rest.ends_with(name))?;
                self.set_currency(currency)?;
                rest = &rest[..rest.len() - currency.len()];
            }
            rest = rest.trim_end();
        }
        Some(rest)
    }

    /// Records the currency. `None` if the number has one already.
    fn set_currency(&mut self, name: &'a str) -> Option<()> {
        self.currency.replace(name).is_none().then_some(())
    }

    /// What the number says of its column's style. `None` if it reads the same in both styles, or in neither.
    pub fn hint(&self) -> Option<StyleHint> {
        let reads_as = |style| self.parts(style).is_some();
        match (reads_as(Style::DecimalPoint), reads_as(Style::DecimalComma)) {
            (true, false) => Some(StyleHint::Shows(Style::DecimalPoint)),
            (false, true) => Some(StyleHint::Shows(Style::DecimalComma)),
            (true, true) if self.body.contains('.') => Some(StyleHint::Open(Ambiguity::Point)),
            (true, true) if self.body.contains(',') => {
                let is_point_currency = self.currency.is_some_and(|name| POINT_SIGNS.contains(&name));
                Some(StyleHint::Open(if is_point_currency { Ambiguity::Money } else { Ambiguity::Comma }))
            }
            _ => None,
        }
    }

    pub fn exact(&self, style: Style) -> Option<ExactNumber> {
        let (whole, fraction) = self.parts(style)?;
        let decimal_places = fraction.len() as i64 + 2 * i64::from(self.is_percent);
        let exponent = i64::from(self.exponent.unwrap_or(0)) - decimal_places;
        let digits = whole.chars().filter(char::is_ascii_digit).chain(fraction.chars()).collect();
        Some(ExactNumber { is_negative: self.is_negative, digits, exponent, had_exponent: self.exponent.is_some() })
    }

    /// What stands before and after the decimal mark, if the marks are where that style has them.
    fn parts(&self, style: Style) -> Option<(&str, &str)> {
        let mark = if style == Style::DecimalComma { ',' } else { '.' };
        let (whole, fraction) = self.body.split_once(mark).unwrap_or((&self.body, ""));
        let is_whole = is_digits(whole) || (self.exponent.is_none() && is_grouped(whole));
        (is_whole && is_digits(fraction) && whole.len() + fraction.len() > 0).then_some((whole, fraction))
    }
}

impl ExactNumber {
    pub fn float(&self) -> Result<f64, ParseError> {
        let magnitude: f64 = format!("{}e{}", self.digits, self.exponent).parse().map_err(|_| ParseError::Number)?;
        // Adding zero turns -0.0 into 0.0, so that equal numbers make equal keys.
        Ok(if self.is_negative { -magnitude } else { magnitude } + 0.0)
    }

    pub fn int(&self) -> Result<i64, ParseError> {
        let int = self.scaled(0).ok_or(ParseError::Int)?;
        int.and_then(|int| int.try_into().ok()).ok_or(ParseError::OutOfRange)
    }

    pub fn decimal(&self, precision: u8, scale: u8) -> Result<i128, ParseError> {
        let unscaled = self.scaled(scale).ok_or(ParseError::TooFine(scale))?;
        let fitting = unscaled.filter(|unscaled| unscaled.abs() < 10_i128.pow(precision.into()));
        fitting.ok_or(ParseError::TooLarge(precision - scale))
    }

    /// Whether this may be a long number, such as an id, whose last digits a spreadsheet has thrown away.
    pub fn looks_rounded(&self) -> bool {
        let is_large = || self.scaled(0).flatten().is_some_and(|int| int.abs() >= SHOWN_ROUNDED_FROM);
        self.had_exponent && self.exponent > 0 && is_large()
    }

    /// The number times ten to the power of `scale`. `None` if that is not whole, and `Some(None)` if it is too large.
    fn scaled(&self, scale: u8) -> Option<Option<i128>> {
        let digits = self.digits.trim_end_matches('0');
        if digits.is_empty() {
            return Some(Some(0));
        }
        let trailing_zeros = (self.digits.len() - digits.len()) as i64;
        let zeros = u32::try_from(self.exponent + i64::from(scale) + trailing_zeros).ok()?;
        let magnitude = match (digits.parse::<i128>(), 10_i128.checked_pow(zeros)) {
            (Ok(significand), Some(factor)) => significand.checked_mul(factor),
            _ => None,
        };
        Some(magnitude.map(|magnitude| if self.is_negative { -magnitude } else { magnitude }))
    }
}

/// Rewrites a number that has two readings so that it has only the one in `style`. `1,234` becomes `1234` under a
/// decimal point, and `1.2340` under a decimal comma.
pub(super) fn spell_out(text: &str, style: Style) -> Option<String> {
    let digit_at = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    let (at, mark) = text.match_indices(['.', ',']).find(|(at, _)| digit_at(at.wrapping_sub(1)) && digit_at(at + 1))?;
    let before = &text[..at];
    let digits = text.get(at + 1..at + 4)?;
    let after = text.get(at + 4..)?;
    let is_fraction = (mark == ",") == (style == Style::DecimalComma);
    // A fourth digit after the mark cannot be a group of thousands.
    Some(if is_fraction { format!("{before}.{digits}0{after}") } else { format!("{before}{digits}{after}") })
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the digits are in groups, like `1,234,567` or India's `12,34,567`.
fn is_grouped(whole: &str) -> bool {
    let Some(mark) = whole.chars().find(|c| !c.is_ascii_digit()) else { return false };
    let mut groups = whole.split(mark);
    let (Some(first), Some(last)) = (groups.next(), groups.next_back()) else { return false };
    let size = if mark == ',' && groups.clone().next().is_some_and(|group| group.len() == 2) { 2 } else { 3 };
    (1..=size).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && is_digits(last)
        && groups.all(|group| group.len() == size && is_digits(group))
}

/// Maps digits of other scripts, and typographers' marks, to ASCII.
fn plain_character(c: char) -> char {
    // The zeros of the Arabic, Persian, Devanagari and full-width digits.
    const ZEROS: [u32; 4] = [0x660, 0x6f0, 0x966, 0xff10];
    match ZEROS.into_iter().find_map(|zero| char::from_digit(u32::from(c).checked_sub(zero)?, 10)) {
        Some(digit) => digit,
        None if c == '’' => '\'',
        None if "．٫".contains(c) => '.',
        None if "，٬".contains(c) => ',',
        None if c.is_whitespace() => ' ',
        None => c,
    }
}
