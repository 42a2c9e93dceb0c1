//! Instants ([`Timestamp`]) and lengths of time ([`Span`]), both in microseconds.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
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

    /// Seconds since 1970, with a fraction.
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

    /// The year in UTC.
    pub fn year(self) -> i32 {
        chrono::Datelike::year(&self.utc())
    }

    pub fn now() -> Self {
        Self(Utc::now().timestamp_micros())
    }

    /// How long an HTTP `Retry-After` asks to wait from this instant, up to a day. The header has seconds or a date.
    pub fn retry_after_delay(self, retry_after: &[u8]) -> Option<Duration> {
        let retry_after = str::from_utf8(retry_after).ok()?;
        let until_date = || {
            let date = DateTime::parse_from_rfc2822(retry_after).ok()?.to_utc();
            (date - self.utc()).to_std().ok()
        };
        let wait = retry_after.trim().parse().ok().map(Duration::from_secs).or_else(until_date)?;
        Some(wait.min(Span::days(1).duration()))
    }

    /// The latest multiple of `step` that is not after this instant.
    pub fn floor(self, step: Span) -> Self {
        Self(self.0.saturating_sub(self.0.rem_euclid(step.0.max(1))))
    }

    /// The instant as a chrono value, clamped to the years that chrono knows.
    pub fn utc(self) -> DateTime<Utc> {
        let limit = if self.0 < 0 { DateTime::<Utc>::MIN_UTC } else { DateTime::<Utc>::MAX_UTC };
        DateTime::from_timestamp_micros(self.0).unwrap_or(limit)
    }

    /// Whether the instant is in the years 1 to 9999, which every store and reader knows.
    #[inline]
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
    /// One microsecond, the least by which two instants can differ.
    pub const TICK: Self = Self(1);

    pub const fn from_micros(micros: u32) -> Self {
        Self(micros as i64)
    }

    pub const fn seconds(seconds: u32) -> Self {
        Self(seconds as i64 * 1_000_000)
    }

    pub const fn days(days: u16) -> Self {
        Self(days as i64 * MICROS_PER_DAY)
    }

    pub const fn micros(self) -> i64 {
        self.0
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

    #[inline]
    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl Sub<Span> for Timestamp {
    type Output = Self;

    #[inline]
    fn sub(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}
