//! The parser's fast path: reads the spellings that make up nearly all input without trying the many others first.

use chrono::NaiveDate;
use chrono_tz::Tz;

use super::{Parser, Style, TimeFormat};
use crate::{Timestamp, Type, Value};

impl Parser {
    /// What [`parse`](Self::parse) would give, or `None` if the text needs the full parser.
    #[inline(always)]
    pub fn parse_plain<'a>(&self, text: &'a str, inferred: Option<Style>) -> Option<Value<'a>> {
        match self.ty {
            Type::Text => text.bytes().all(|byte| byte != 0).then(|| text.into()),
            Type::Int => text.parse().ok().map(Value::Int),
            Type::Float if self.style.or(inferred) == Some(Style::DecimalPoint) => {
                text.parse::<f64>().ok().filter(|float| float.is_finite()).map(|float| Value::Float(float + 0.0))
            }
            Type::Timestamp if matches!(self.format, TimeFormat::Any) => {
                instant(text.as_bytes(), self.zone == Tz::UTC).map(Value::Timestamp)
            }
            _ => None,
        }
    }
}

/// Parses `2025-05-13T10:00:00.250Z`. The fraction may be missing, and so may the `Z` where times are in UTC anyway.
fn instant(text: &[u8], is_utc: bool) -> Option<Timestamp> {
    let without_zone = text.strip_suffix(b"Z").or(is_utc.then_some(text))?;
    let (head, rest) = without_zone.split_first_chunk::<19>()?;
    let [_, _, _, _, b'-', _, _, b'-', _, _, b'T' | b' ', _, _, b':', _, _, b':', _, _] = head else { return None };
    let pair = |at: usize| number(&head[at..at + 2]);
    let micros = match rest {
        [] => 0,
        [b'.', digits @ ..] if (1..=6).contains(&digits.len()) => number(digits)? * 10_u32.pow(6 - digits.len() as u32),
        _ => return None,
    };
    let date = NaiveDate::from_ymd_opt(number(&head[..4])?.cast_signed(), pair(5)?, pair(8)?)?;
    let seconds = date.and_hms_opt(pair(11)?, pair(14)?, pair(17)?)?.and_utc().timestamp();
    let instant = Timestamp::from_micros(seconds * 1_000_000 + i64::from(micros));
    instant.is_storable().then_some(instant)
}

#[inline]
fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u32::from(digit - b'0')))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn whatever_is_plain_reads_the_same_at_a_closer_look() {
        let seeds = ["2024-02-29T23:59:59.25Z", "0001-01-01 00:00:00", "-12", "1.234", "-0.0", "1e3", "inf", "a b"];
        let (mut rng, mut plain) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..20_000 {
            let mut text = seeds.choose(&mut rng).unwrap().as_bytes().to_vec();
            for _ in 0..rng.random_range(0..3) {
                *text.choose_mut(&mut rng).unwrap() = *b"0123456789-+:., TZ\0".choose(&mut rng).unwrap();
            }
            let text = String::from_utf8(text).unwrap();
            let zone = *[Tz::UTC, Tz::Asia__Tokyo].choose(&mut rng).unwrap();
            let style = *[None, Some(Style::DecimalPoint), Some(Style::DecimalComma)].choose(&mut rng).unwrap();
            for parser in
                [Type::Text, Type::Int, Type::Float, Type::Timestamp].map(|ty| Parser { zone, ..Parser::new(ty) })
            {
                if let Some(value) = parser.parse_plain(&text, style) {
                    assert_eq!(parser.parse(&text, style), Ok(value), "{text}");
                    plain += usize::from(parser.ty == Type::Timestamp);
                }
            }
        }
        assert!(plain > 1000);
    }
}
