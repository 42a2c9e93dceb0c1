use chrono::{NaiveTime, TimeZone, Utc};
use chrono_tz::Tz;

use crate::{TimeFormat, Timestamp, Type, Value, number};

/// Why a text is not a value of its type. Reads as the rest of a sentence that starts with the text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("is not a whole number")]
    Int,
    #[error("does not fit in 64 bits")]
    OutOfRange,
    #[error("is not a number")]
    Number,
    #[error("has more than {before} digits before the point or {after} after it")]
    Digits { before: u8, after: u8 },
    #[error("is not true or false")]
    Bool,
    #[error("is not a date or time like 2025-05-13 10:00:00; for another spelling, set the field's `format`")]
    Time,
    #[error("does not match the format `{0}`")]
    Format(String),
    #[error("is not a whole count of the units that the field's `format` names")]
    Epoch,
    #[error("has a time of day, which a date would lose; give the field the type timestamp")]
    TimeOfDay,
    #[error("{0}")]
    Unstorable(&'static str),
}

/// Reads texts as values of one type.
#[derive(Clone, Debug)]
pub struct Parser {
    pub ty: Type,
    pub format: TimeFormat,
    /// The zone of times written without an offset.
    pub zone: Tz,
    /// What stands between the items of a list.
    pub separator: String,
}

impl Parser {
    pub fn new(ty: Type) -> Self {
        Self { ty, format: TimeFormat::Iso, zone: Tz::UTC, separator: ",".to_owned() }
    }

    pub fn parse<'a>(&self, text: &'a str) -> Result<Value<'a>, Unreadable> {
        let value = match self.ty {
            Type::Text => text.into(),
            Type::Int => Value::Int(number::int(text)?),
            Type::Float => Value::Float(number::float(text)?),
            Type::Decimal { precision, scale } => Value::Decimal(number::decimal(text, precision, scale)?),
            Type::Bool => Value::Bool(truth(text)?),
            Type::Date => Value::Date(self.date(text)?),
            Type::Timestamp => {
                let instant = self.format.read(text).and_then(|written| written.instant(self.zone));
                Value::Timestamp(instant.ok_or_else(|| self.not_a_time())?)
            }
            Type::List => {
                let items = text.split(&self.separator).map(str::trim).filter(|item| !item.is_empty());
                Value::List(items.map(|item| Some(item.to_owned())).collect())
            }
        };
        value.unstorable().map_or(Ok(value), |why| Err(Unreadable::Unstorable(why)))
    }

    fn date(&self, text: &str) -> Result<i32, Unreadable> {
        let local = self.format.read(text).ok_or_else(|| self.not_a_time())?.local;
        if local.time() != NaiveTime::MIN {
            return Err(Unreadable::TimeOfDay);
        }
        Ok(Timestamp::from_micros(Utc.from_utc_datetime(&local).timestamp_micros()).days())
    }

    fn not_a_time(&self) -> Unreadable {
        match &self.format {
            TimeFormat::Iso => Unreadable::Time,
            TimeFormat::Epoch { .. } => Unreadable::Epoch,
            TimeFormat::Pattern { text, .. } => Unreadable::Format(text.clone()),
        }
    }
}

fn truth(text: &str) -> Result<bool, Unreadable> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "0" => Ok(false),
        _ => Err(Unreadable::Bool),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instant(parser: &Parser, text: &str) -> String {
        parser.parse(text).unwrap().instant().unwrap().to_string()
    }

    #[test]
    fn whole_numbers_are_exact_or_refused() {
        let parser = Parser::new(Type::Int);
        for (text, expected) in [("7", 7), ("+7", 7), ("-7", -7), ("007", 7), ("3.0", 3), ("3.00", 3)] {
            assert_eq!(parser.parse(text), Ok(Value::Int(expected)), "{text}");
        }
        for text in ["3.5", "3.000", "1,234", "1e3", "-", ".0", "٣"] {
            assert_eq!(parser.parse(text), Err(Unreadable::Int), "{text}");
        }
        assert_eq!(parser.parse("9223372036854775808"), Err(Unreadable::OutOfRange));
    }

    #[test]
    fn decimals_are_never_rounded() {
        let parser = Parser::new(Type::Decimal { precision: 5, scale: 2 });
        for (text, unscaled) in [("1.5", 150), ("-.05", -5), ("999.990", 99999), ("0012", 1200)] {
            assert_eq!(parser.parse(text), Ok(Value::Decimal(unscaled)), "{text}");
        }
        for text in ["1.234", "1000"] {
            assert_eq!(parser.parse(text), Err(Unreadable::Digits { before: 3, after: 2 }), "{text}");
        }
        assert_eq!(parser.parse("."), Err(Unreadable::Number));
    }

    #[test]
    fn values_that_a_store_would_choke_on_are_refused() {
        for (ty, text) in
            [(Type::Float, "NaN"), (Type::Float, "1e999"), (Type::Text, "a\0"), (Type::Date, "0000-01-01")]
        {
            assert!(matches!(Parser::new(ty).parse(text), Err(Unreadable::Unstorable(_))), "{text}");
        }
    }

    #[test]
    fn year_first_times_read_in_every_usual_spelling() {
        let parser = Parser::new(Type::Timestamp);
        for text in [
            "2025-05-13 10:00:00",
            "2025-05-13T10:00",
            "2025/5/13 10:00:00.000",
            "2025-05-13T10:00:00Z",
            "2025-05-13 10:00:00 UTC",
            "2025-05-13T12:00:00+02",
            "2025-05-13 15:30:00+0530",
            "2025-05-13 05:00:00 -05:00",
        ] {
            assert_eq!(instant(&parser, text), "2025-05-13T10:00:00Z", "{text}");
        }
        assert_eq!(instant(&parser, "1969-12-31 23:59:59.1234567"), "1969-12-31T23:59:59.123456Z");
        for text in ["01/02/2024", "2025-02-30", "2025-05-13 10:00 PM", "2025-05-13 25:00", "20250513", "2025-05-13 "] {
            assert_eq!(parser.parse(text), Err(Unreadable::Time), "{text}");
        }
    }

    #[test]
    fn a_clock_change_is_read_with_the_offset_before_it() {
        let parser = Parser { zone: Tz::America__New_York, ..Parser::new(Type::Timestamp) };
        assert_eq!(instant(&parser, "2019-03-10 02:30:00"), "2019-03-10T07:30:00Z");
        assert_eq!(instant(&parser, "2019-11-03 01:30:00"), "2019-11-03T05:30:00Z");
        assert_eq!(instant(&parser, "2019-11-03 01:30:00-05:00"), "2019-11-03T06:30:00Z");
    }

    #[test]
    fn a_format_is_followed_to_the_letter() {
        let with = |format| Parser { format: TimeFormat::new(format).unwrap(), ..Parser::new(Type::Timestamp) };
        assert_eq!(instant(&with("%d/%m/%Y"), "01/02/2024"), "2024-02-01T00:00:00Z");
        assert_eq!(instant(&with("%d/%m/%Y %H"), "01/02/2024 07"), "2024-02-01T07:00:00Z");
        assert_eq!(instant(&with("epoch_millis"), "1500"), "1970-01-01T00:00:01.500Z");
        assert!(with("%d/%m/%Y").parse("01/02/24").is_err());
        assert!(TimeFormat::new("dd/MM/yyyy").is_none());
    }

    #[test]
    fn a_date_does_not_swallow_a_time_of_day() {
        assert_eq!(Parser::new(Type::Date).parse("1970-01-02 00:00:00"), Ok(Value::Date(1)));
        assert_eq!(Parser::new(Type::Date).parse("1970-01-02 00:00:01"), Err(Unreadable::TimeOfDay));
    }
}
