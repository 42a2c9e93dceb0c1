//! Spans between two instants.

use chrono::{DateTime, NaiveDateTime, TimeZone};
use chrono_tz::{GapInfo, Tz};
use serde::{Deserialize, Serialize};
use tidemark_types::Timestamp;

/// A stretch of time that has its start and not its end.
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

    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }
}

/// The first instant at which a zone's clock shows `reading`, or jumps over it.
pub fn first_at(zone: Tz, reading: NaiveDateTime) -> Timestamp {
    let instant = zone.from_local_datetime(&reading).earliest().or_else(|| GapInfo::new(&reading, &zone)?.end);
    Timestamp::from_micros(instant.as_ref().map_or(reading.and_utc().timestamp_micros(), DateTime::timestamp_micros))
}
