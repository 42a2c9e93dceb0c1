//! Instants, spans and the ways of writing them.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, SecondsFormat, TimeZone, Utc};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// Microseconds since 1970-01-01 UTC. Arithmetic saturates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(i64);

impl Timestamp {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    pub const fn micros(self) -> i64 {
        self.0
    }

    /// Since 1970, with a fraction.
    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn from_days(days: i32) -> Self {
        Self(i64::from(days).saturating_mul(MICROS_PER_DAY))
    }

    /// The UTC day, counted from 1970-01-01.
    pub fn days(self) -> i32 {
        self.0.div_euclid(MICROS_PER_DAY) as i32
    }

    pub fn now() -> Self {
        Self(Utc::now().timestamp_micros())
    }

    /// The latest multiple of `step` that is not after this instant.
    pub fn floor(self, step: Span) -> Self {
        Self(self.0.saturating_sub(self.0.rem_euclid(step.0.max(1))))
    }

    /// Clamped to the years that chrono knows.
    pub fn utc(self) -> DateTime<Utc> {
        let limit = if self.0 < 0 { DateTime::<Utc>::MIN_UTC } else { DateTime::<Utc>::MAX_UTC };
        DateTime::from_timestamp_micros(self.0).unwrap_or(limit)
    }

    /// Whether it is in the years 1 to 9999, which every store and reader knows.
    pub fn is_storable(self) -> bool {
        const YEAR_1: i64 = -719_162 * MICROS_PER_DAY;
        const YEAR_10000: i64 = 2_932_897 * MICROS_PER_DAY;
        (YEAR_1..YEAR_10000).contains(&self.0)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.utc().to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

/// A length of time, never negative, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(i64);

impl Span {
    pub const ZERO: Self = Self(0);

    pub const fn seconds(seconds: u32) -> Self {
        Self(seconds as i64 * 1_000_000)
    }

    pub const fn days(days: u16) -> Self {
        Self(days as i64 * MICROS_PER_DAY)
    }

    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0.cast_unsigned())
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(i64::MAX))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(MICROS_PER_DAY, "d"), (3_600_000_000, "h"), (60_000_000, "m"), (1_000_000, "s"), (1000, "ms")];
        match units.into_iter().find(|(size, _)| self.0 % size == 0) {
            _ if self.0 == 0 => f.write_str("0s"),
            Some((size, unit)) => write!(f, "{}{unit}", self.0 / size),
            None => write!(f, "{}us", self.0),
        }
    }
}

impl Add<Span> for Timestamp {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl Sub<Span> for Timestamp {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}

/// How a column writes its dates and times.
#[derive(Clone, Debug, Default)]
pub enum TimeFormat {
    /// Year first, as ISO 8601 and SQL have it.
    #[default]
    Iso,
    Epoch {
        micros_per_unit: i64,
    },
    Pattern {
        text: String,
        items: Vec<Item<'static>>,
    },
}

/// A date and time as written, before a zone is applied.
pub(crate) struct Written {
    pub local: NaiveDateTime,
    offset: Option<FixedOffset>,
}

impl TimeFormat {
    /// `epoch_seconds`, `epoch_millis` or a `strftime` pattern.
    pub fn new(text: &str) -> Option<Self> {
        match text {
            "epoch_seconds" => Some(Self::Epoch { micros_per_unit: 1_000_000 }),
            "epoch_millis" => Some(Self::Epoch { micros_per_unit: 1000 }),
            // chrono skips a zone's name without applying it, which would shift times unnoticed.
            _ if !text.contains('%') || text.contains("%Z") => None,
            _ => Some(Self::Pattern { text: text.to_owned(), items: StrftimeItems::new(text).parse_to_owned().ok()? }),
        }
    }

    pub(crate) fn read(&self, text: &str) -> Option<Written> {
        match self {
            Self::Iso => iso(text),
            Self::Epoch { micros_per_unit } => {
                let micros = text.parse::<i64>().ok()?.checked_mul(*micros_per_unit)?;
                Some(Written::utc(DateTime::from_timestamp_micros(micros)?))
            }
            Self::Pattern { items, .. } => patterned(text, items),
        }
    }
}

impl Written {
    fn utc(instant: DateTime<Utc>) -> Self {
        Self { local: instant.naive_utc(), offset: Some(Utc.fix()) }
    }

    /// A local time that a clock change repeats or skips is read with the offset in force before the change.
    pub fn instant(&self, zone: Tz) -> Option<Timestamp> {
        let offset = match self.offset {
            Some(offset) => offset,
            None => match zone.offset_from_local_datetime(&self.local).earliest() {
                Some(offset) => offset.fix(),
                None => zone.offset_from_utc_datetime(&self.local.checked_sub_days(chrono::Days::new(1))?).fix(),
            },
        };
        Some(Timestamp(self.local.checked_sub_offset(offset)?.and_utc().timestamp_micros()))
    }
}

fn patterned(text: &str, items: &[Item<'static>]) -> Option<Written> {
    let mut parsed = Parsed::new();
    chrono::format::parse(&mut parsed, text, items.iter()).ok()?;
    if let Some(seconds) = parsed.timestamp() {
        return Some(Written::utc(DateTime::from_timestamp(seconds, parsed.nanosecond().unwrap_or(0))?));
    }
    // `%Y` also takes two digits, and would read `01/02/24` as the year 24.
    if parsed.year().is_some_and(|year| year < 100) {
        return None;
    }
    if parsed.hour_mod_12().is_none() {
        parsed.set_hour(0).ok()?;
    }
    if parsed.minute().is_none() {
        parsed.set_minute(0).ok()?;
    }
    let local = parsed.to_naive_date().ok()?.and_time(parsed.to_naive_time().ok()?);
    Some(Written { local, offset: parsed.to_fixed_offset().ok() })
}

fn iso(text: &str) -> Option<Written> {
    let mut rest = Cursor(text.as_bytes());
    let year = rest.digits(4, 4)?;
    let month = rest.skip(b"-/").then(|| rest.digits(1, 2))??;
    let day = rest.skip(b"-/").then(|| rest.digits(1, 2))??;
    let date = NaiveDate::from_ymd_opt(year.cast_signed(), month, day)?;
    if rest.0.is_empty() {
        return Some(Written { local: date.and_time(NaiveTime::MIN), offset: None });
    }
    let hour = rest.skip(b"Tt ").then(|| rest.digits(1, 2))??;
    let minute = rest.skip(b":").then(|| rest.digits(2, 2))??;
    let second = if rest.skip(b":") { rest.digits(2, 2)? } else { 0 };
    let micro = if rest.skip(b".") { rest.fraction()? } else { 0 };
    let local = date.and_hms_micro_opt(hour, minute, second, micro)?;
    let offset = if rest.0.is_empty() { None } else { Some(rest.offset()?) };
    Some(Written { local, offset })
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn skip(&mut self, any_of: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any_of.contains(byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    fn digits(&mut self, least: usize, most: usize) -> Option<u32> {
        let count = self.0.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        (count >= least).then(|| digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
    }

    /// Microseconds; finer digits are dropped.
    fn fraction(&mut self) -> Option<u32> {
        let before = self.0.len();
        let micros = self.digits(1, 6)? * 10_u32.pow((6 - (before - self.0.len())) as u32);
        while self.skip(b"0123456789") {}
        Some(micros)
    }

    fn offset(mut self) -> Option<FixedOffset> {
        self.skip(b" ");
        let sign = match self.0 {
            b"Z" | b"z" | b"UTC" | b"GMT" => return Some(Utc.fix()),
            [b'+', ..] => 1,
            [b'-', ..] => -1,
            _ => return None,
        };
        self.skip(b"+-");
        let hours = self.digits(2, 2)?;
        let minutes = if self.skip(b":") || !self.0.is_empty() { self.digits(2, 2)? } else { 0 };
        let seconds = (hours * 3600 + minutes * 60).cast_signed();
        FixedOffset::east_opt(sign * seconds).filter(|_| self.0.is_empty() && minutes < 60)
    }
}
