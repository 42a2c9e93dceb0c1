//! Intervals between two instants, and the conversion of a local time to an instant.

use chrono::{NaiveDateTime, TimeZone};
use chrono_tz::{GapInfo, Tz};
use serde::{Deserialize, Serialize};
use tidemark_types::Timestamp;

/// A half-open range of time: it includes its start and excludes its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Interval {
    pub const ALWAYS: Self = Self { start: Timestamp::MIN, end: Timestamp::MAX };

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The smallest interval that covers both intervals.
    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }
}

/// The first instant at which a zone's clock shows the local time `reading`. If the clock skips that time, as from
/// 02:00 to 03:00 in spring, it is the instant of the jump.
pub fn first_instant_at(zone: Tz, reading: NaiveDateTime) -> Timestamp {
    let end_of_gap = || GapInfo::new(&reading, &zone)?.end;
    let micros = match zone.from_local_datetime(&reading).earliest().or_else(end_of_gap) {
        Some(instant) => instant.timestamp_micros(),
        None => reading.and_utc().timestamp_micros(),
    };
    Timestamp::from_micros(micros)
}
