//! [`TimeFormat`] parses text as a date and time: by a `strftime` pattern, as ISO 8601, or as a single number.

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

use super::calendar::full_year;
use super::clock;
use crate::Timestamp;

/// How a column writes its dates and times.
#[derive(Clone, Debug, Default)]
pub enum TimeFormat {
    /// Detected from each value.
    #[default]
    Any,
    /// A count of seconds, milliseconds or microseconds since 1970.
    Epoch {
        micros_per_unit: i64,
    },
    /// Whole days since 1970-01-01, as Debezium and Kafka Connect write a date.
    EpochDays,
    /// Days since 1899-12-30.
    Spreadsheet,
    Pattern {
        text: String,
        items: Vec<Item<'static>>,
    },
}

/// A date and time as written, before a zone is applied.
pub(super) struct ParsedTime {
    pub local: NaiveDateTime,
    pub offset: Option<FixedOffset>,
}

impl TimeFormat {
    /// Takes the name of a format, or a `strftime` pattern.
    pub fn new(text: &str) -> Option<Self> {
        match text {
            "epoch_seconds" => Some(Self::Epoch { micros_per_unit: 1_000_000 }),
            "epoch_millis" => Some(Self::Epoch { micros_per_unit: 1000 }),
            "epoch_micros" => Some(Self::Epoch { micros_per_unit: 1 }),
            "epoch_days" => Some(Self::EpochDays),
            "spreadsheet" => Some(Self::Spreadsheet),
            // chrono skips a zone's name without applying it, which would shift times unnoticed.
            _ if !text.contains('%') || text.contains("%Z") => None,
            _ => Some(Self::Pattern { text: text.to_owned(), items: StrftimeItems::new(text).parse_to_owned().ok()? }),
        }
    }

    /// ISO is accepted under any format, because that is how a date cell of a spreadsheet or a Parquet file arrives.
    /// `first_year` is the earliest year that two digits stand for.
    pub(super) fn read(&self, text: &str, first_year: Option<i32>) -> Option<ParsedTime> {
        let iso = || clock::iso(text);
        match self {
            Self::Any => iso().or_else(|| guess_from_number(text)).or_else(|| iso_basic(text)),
            Self::Epoch { micros_per_unit } => epoch(text, *micros_per_unit).or_else(iso),
            Self::EpochDays => epoch_days(text).or_else(iso),
            Self::Spreadsheet => spreadsheet_serial(text).or_else(iso),
            Self::Pattern { items, .. } => by_pattern(text, items, first_year).or_else(iso),
        }
    }
}

impl ParsedTime {
    fn utc(instant: DateTime<Utc>) -> Self {
        Self { local: instant.naive_utc(), offset: Some(Utc.fix()) }
    }

    /// The instant that this time stands for. `zone` applies unless the time has an offset of its own.
    pub fn instant(&self, zone: Tz) -> Option<Timestamp> {
        let offset = self.offset.or_else(|| offset_in(zone, self.local))?;
        Some(Timestamp::from_micros(self.local.checked_sub_offset(offset)?.and_utc().timestamp_micros()))
    }
}

/// The zone's offset at a local time. A time that a clock change repeats or skips has the offset from before the
/// change.
pub(super) fn offset_in(zone: Tz, local: NaiveDateTime) -> Option<FixedOffset> {
    match zone.offset_from_local_datetime(&local).earliest() {
        Some(offset) => Some(offset.fix()),
        None => Some(zone.offset_from_utc_datetime(&local.checked_sub_days(chrono::Days::new(1))?).fix()),
    }
}

/// The digits before and after a decimal mark.
fn split_digits(text: &str) -> Option<(&str, &str)> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let all_digits = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    (!whole.is_empty() && all_digits).then_some((whole, fraction))
}

/// Whether the text is a number of at most five whole digits, which as a time can only be a count of days.
pub(super) fn is_day_number(text: &str) -> bool {
    split_digits(text.strip_prefix('-').unwrap_or(text)).is_some_and(|(whole, _)| whole.len() <= 5)
}

/// Parses a number whose unit is not declared. Its length decides: each length has only one unit that gives a year
/// anywhere near ours.
fn guess_from_number(text: &str) -> Option<ParsedTime> {
    if text.starts_with('0') {
        return None;
    }
    let (whole, fraction) = split_digits(text)?;
    let packed = || packed(whole).filter(|written| (1900..2100).contains(&written.local.year()));
    match whole.len() {
        5 => spreadsheet_serial(text).filter(|written| written.local.year() < 2100),
        8 | 14 if fraction.bytes().all(|digit| digit == b'0') => packed(),
        // Refused as ambiguous: 2025051310 could be 10:00 on 2025-05-13, or a count of seconds that ends in 2034.
        10 | 12 if packed().is_some() => None,
        9 | 10 => epoch(text, 1_000_000),
        12 | 13 => epoch(text, 1000),
        16 => epoch(text, 1),
        // Nanoseconds, cut to microseconds.
        19 => epoch(&whole[..16], 1),
        _ => None,
    }
}

/// Parses `20250513`, with up to six more digits for the time.
fn packed(digits: &str) -> Option<ParsedTime> {
    let local = NaiveDateTime::parse_from_str(&format!("{digits:0<14}"), "%Y%m%d%H%M%S").ok()?;
    Some(ParsedTime { local, offset: None })
}

/// Parses ISO 8601's basic form, `20250513T100000Z`.
fn iso_basic(text: &str) -> Option<ParsedTime> {
    let (date, time) = text.split_once('T').filter(|(date, _)| date.len() == 8 && text.is_ascii())?;
    let hour = time.get(..2)?;
    let minute = time.get(2..4)?;
    let rest = time.get(4..)?;
    let colon = if rest.starts_with(|c: char| c.is_ascii_digit()) { ":" } else { "" };
    clock::iso(&format!("{}-{}-{}T{hour}:{minute}{colon}{rest}", &date[..4], &date[4..6], &date[6..]))
}

fn epoch(text: &str, micros_per_unit: i64) -> Option<ParsedTime> {
    let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |unsigned| (-1, unsigned));
    let (whole, fraction) = split_digits(unsigned)?;
    // The fraction of a unit, padded or cut to six digits.
    let millionths: i64 = if fraction.is_empty() { 0 } else { format!("{fraction:0<6.6}").parse().ok()? };
    let micros = whole.parse::<i64>().ok()?.checked_mul(micros_per_unit)?;
    let micros = micros.checked_add(millionths * micros_per_unit / 1_000_000)?;
    Some(ParsedTime::utc(DateTime::from_timestamp_micros(sign * micros)?))
}

/// Parses a count of days since 1970. A day has no offset, so it starts at midnight in the stream's zone.
fn epoch_days(text: &str) -> Option<ParsedTime> {
    // pandas writes a column of whole numbers as `19844.0` if it has a null.
    let days = TimeDelta::try_days(text.strip_suffix(".0").unwrap_or(text).parse().ok()?)?;
    Some(ParsedTime { local: DateTime::UNIX_EPOCH.naive_utc().checked_add_signed(days)?, offset: None })
}

/// Parses a spreadsheet's count of days, rounded to the second because its fraction has been cut off somewhere.
fn spreadsheet_serial(text: &str) -> Option<ParsedTime> {
    let (whole, fraction) = split_digits(text)?;
    let days: f64 = format!("{whole}.{fraction}").parse().ok()?;
    let start = NaiveDate::from_ymd_opt(1899, 12, 30)?.and_time(NaiveTime::MIN);
    let elapsed = TimeDelta::try_seconds((days * 86_400.0).round() as i64)?;
    Some(ParsedTime { local: start.checked_add_signed(elapsed)?, offset: None })
}

/// Whether a text fits the pattern, and the pattern gives it a year without a century.
pub(super) fn lacks_century(text: &str, items: &[Item<'static>]) -> bool {
    let mut parsed = Parsed::new();
    chrono::format::parse(&mut parsed, text, items.iter()).is_ok() && two_digit_year(&parsed).is_some()
}

fn two_digit_year(parsed: &Parsed) -> Option<i32> {
    let has_century = parsed.year().is_some() || parsed.year_div_100().is_some();
    if has_century { None } else { parsed.year_mod_100() }
}

fn by_pattern(text: &str, items: &[Item<'static>], first_year: Option<i32>) -> Option<ParsedTime> {
    let mut parsed = Parsed::new();
    chrono::format::parse(&mut parsed, text, items.iter()).ok()?;
    if let Some(seconds) = parsed.timestamp() {
        return Some(ParsedTime::utc(DateTime::from_timestamp(seconds, parsed.nanosecond().unwrap_or(0))?));
    }
    // `%Y` also takes two digits, and would read `01/02/24` as the year 24.
    if parsed.year().is_some_and(|year| year < 100) {
        return None;
    }
    if let (Some(two_digits), Some(first_year)) = (two_digit_year(&parsed), first_year) {
        parsed.set_year(full_year(two_digits, first_year).into()).ok()?;
    }
    // What the pattern leaves out is the start of the year, the month or the day.
    if parsed.day().is_none() && parsed.ordinal().is_none() && parsed.weekday().is_none() {
        let month = parsed.month().unwrap_or(1);
        parsed.set_month(month.into()).ok()?;
        parsed.set_day(1).ok()?;
    }
    if parsed.hour_mod_12().is_none() {
        parsed.set_hour(0).ok()?;
    }
    if parsed.minute().is_none() {
        parsed.set_minute(0).ok()?;
    }
    let local = parsed.to_naive_date().ok()?.and_time(parsed.to_naive_time().ok()?);
    Some(ParsedTime { local, offset: parsed.to_fixed_offset().ok() })
}
