//! Where tumbling and hopping windows begin and end.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate, NaiveTime};
use chrono_tz::Tz;
use tidemark_schema::{Interval, first_instant_at};
use tidemark_types::Timestamp;

/// The windows of a `tumble` or a `hop`, numbered in the order of time. A *position* is a time counted in the unit of
/// the [`Scale`]. Window number `n` runs from position `n × step` to `n × step + size`, so a tumbling window has
/// `size == step`.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    pub scale: Scale,
    pub step: i64,
    /// At least `step`, so that every instant is in some window.
    pub size: i64,
}

/// The unit and origin of a grid's positions.
#[derive(Clone, Copy, Debug)]
pub enum Scale {
    /// Microseconds that have passed since `origin`.
    Elapsed { origin: i64 },
    /// Microseconds on the wall clock of a zone, since it showed the local time `origin`. So a day runs from midnight
    /// to midnight, even if it has 23 or 25 hours.
    WallClock { zone: Tz, origin: i64 },
    /// Calendar months from January 1970.
    Months(Tz),
}

impl Grid {
    pub fn window(&self, number: i64) -> Interval {
        let start = number * self.step;
        Interval { start: self.scale.instant(start), end: self.scale.instant(start + self.size) }
    }

    /// The numbers of the windows that contain `time`. Neither end of the range moves back as time goes on.
    pub fn containing(&self, time: Timestamp) -> RangeInclusive<i64> {
        const MAX_MICROS: i64 = 1 << 60;
        let time = Timestamp::from_micros(time.micros().clamp(-MAX_MICROS, MAX_MICROS));
        let position = self.scale.position(time);
        let mut first = (position - self.size).div_euclid(self.step) + 1;
        let mut last = position.div_euclid(self.step);
        // When the clock is put back, positions repeat. But a window starts and ends the first time that the clock
        // shows its bounds, so in the repeated hour these numbers can be too low.
        if !matches!(self.scale, Scale::Elapsed { .. }) {
            while self.window(first).end <= time {
                first += 1;
            }
            while self.window(last + 1).start <= time {
                last += 1;
            }
        }
        first..=last
    }

    /// The windows with these numbers. A window that begins in a time that the clock skipped is left out, because it
    /// would begin together with the next window.
    pub fn windows(&self, numbers: RangeInclusive<i64>) -> impl Iterator<Item = (i64, Interval)> {
        let windows = numbers.map(|number| (number, self.window(number)));
        windows.filter(|(number, window)| window.start < self.scale.instant((number + 1) * self.step))
    }

    /// The most windows that one row can be in.
    pub fn overlap(&self) -> usize {
        self.size.cast_unsigned().div_ceil(self.step.cast_unsigned()) as usize
    }
}

impl Scale {
    fn position(self, time: Timestamp) -> i64 {
        let reading = |zone: Tz| time.utc().with_timezone(&zone).naive_local();
        match self {
            Self::Elapsed { origin } => time.micros() - origin,
            Self::WallClock { zone, origin } => reading(zone).and_utc().timestamp_micros() - origin,
            Self::Months(zone) => {
                let reading = reading(zone);
                i64::from(reading.year() - 1970) * 12 + i64::from(reading.month0())
            }
        }
    }

    fn instant(self, position: i64) -> Timestamp {
        match self {
            Self::Elapsed { origin } => Timestamp::from_micros(position + origin),
            Self::WallClock { zone, origin } => {
                first_instant_at(zone, Timestamp::from_micros(position + origin).utc().naive_utc())
            }
            Self::Months(zone) => {
                let year = 1970 + position.div_euclid(12);
                let month = position.rem_euclid(12) + 1;
                let first = NaiveDate::from_ymd_opt(year as i32, month as u32, 1).unwrap_or_default();
                first_instant_at(zone, first.and_time(NaiveTime::MIN))
            }
        }
    }
}
