//! Takes a window's `tumble`, `hop`, `session` or `running`, and gives the [`WindowKind`] by which it divides time.

use chrono::{Offset, TimeZone};
use chrono_tz::Tz;
use tidemark_plan::{Grid, LatePolicy, Scale, WindowKind};
use tidemark_types::{Span, Timestamp, grouped};

use super::Compiler;
use crate::spec::{HopSpec, Text, WindowSpec};

/// The most windows that one row may be in. A row that is alone in its commit changes that many results.
const MAX_OVERLAP: usize = 100_000;
const MAX_OVERLAP_WITHOUT_WARNING: usize = 1000;
const HOUR: i64 = Span::seconds(3600).micros();
/// The first Monday after 1970-01-01, where weeks are counted from.
const FIRST_MONDAY: i64 = Span::days(4).micros();
/// 2025-01-01, in days since 1970. A zone's offset from UTC on this day says where its hours begin: in India, at half
/// past the hours of UTC. The day is fixed so that windows do not move when a zone's rules change.
const REFERENCE_DAY: i32 = 20_089;

/// A window's size or step. Weeks are kept apart from other spans because a step in weeks starts on a Monday.
#[derive(Clone, Copy)]
enum Length {
    Time(Span),
    Weeks(Span),
    Months(i64),
}

impl std::fmt::Display for Length {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Time(span) => span.fmt(f),
            Self::Weeks(span) => write!(f, "{}w", span.micros() / Span::days(7).micros()),
            Self::Months(months) => write!(f, "{months}mo"),
        }
    }
}

impl Compiler {
    /// Returns the window's kind, and its clause in the window's [definition](tidemark_schema::Table::definition).
    pub(super) fn shape(&mut self, name: &Text, spec: &WindowSpec, zone: Tz) -> Option<(WindowKind, String)> {
        match (&spec.tumble, &spec.hop, &spec.session, spec.running) {
            (Some(text), None, None, false) => {
                let size = self.length(text)?;
                Some((WindowKind::Grid(self.grid(text, size, size, zone)?), format!("tumble {size}")))
            }
            (None, Some(HopSpec { size, every }), None, false) => {
                // A bad size must not hide a bad step, so its `?` comes after the step is parsed.
                let size = self.length(size);
                let step = self.length(every)?;
                let size = size?;
                let grid = self.grid(every, size, step, zone)?;
                Some((WindowKind::Grid(grid), format!("hop {size} every {step}")))
            }
            (None, None, Some(text), false) => {
                let gap = self.positive_span(text)?;
                Some((WindowKind::Session(gap), format!("session {gap}")))
            }
            (None, None, None, true) => {
                self.check_running(name, spec);
                Some((WindowKind::Running, "running".to_owned()))
            }
            _ => {
                let hint = "such as `tumble: 1h`, `hop: {size: 1h, every: 15m}`, `session: 30m` or `running: true`";
                self.require(None, name, format!("`{name}` needs exactly one kind of window"), hint)
            }
        }
    }

    fn check_running(&mut self, name: &Text, spec: &WindowSpec) {
        let given = [
            ("timezone", spec.timezone.is_some()),
            ("watermark", spec.watermark.is_some()),
            ("idle", spec.idle.is_some()),
            ("late", spec.late == LatePolicy::Divert),
            ("amend_for", spec.amend_for.is_some()),
            ("partition", spec.partition.is_some()),
            ("anomaly", spec.anomaly.is_some()),
        ];
        for (key, _) in given.into_iter().filter(|(_, is_given)| *is_given) {
            self.report(
                name,
                format!("`{key}` has no meaning with `running: true`, which has no windows"),
                "remove it",
            );
        }
    }

    fn positive_span(&mut self, text: &Text) -> Option<Span> {
        let span = self.span(Some(text))?;
        self.ensure(span > Span::ZERO, text, "a window cannot be empty", "give a length like 1h")?;
        Some(span)
    }

    fn length(&mut self, text: &Text) -> Option<Length> {
        let unit_start = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
        let (count, unit) = text.split_at(unit_start);
        let months_per_unit = match unit.trim() {
            "mo" | "month" | "months" => 1,
            "y" | "year" | "years" => 12,
            "w" | "week" | "weeks" => return self.positive_span(text).map(Length::Weeks),
            _ => return self.positive_span(text).map(Length::Time),
        };
        let months = count.parse::<u16>().ok().map(|count| i64::from(count) * months_per_unit);
        let length = months.filter(|months| (1..=1200).contains(months)).map(Length::Months);
        self.require(length, text, format!("`{text}` is not a length of time"), "give 1mo to 100y")
    }

    fn grid(&mut self, at: &Text, size: Length, step: Length, zone: Tz) -> Option<Grid> {
        let grid = match (size, step) {
            (Length::Months(size), Length::Months(step)) => Grid { scale: Scale::Months(zone), step, size },
            (Length::Time(size) | Length::Weeks(size), Length::Time(span) | Length::Weeks(span)) => {
                let origin = if matches!(step, Length::Weeks(_)) { FIRST_MONDAY } else { 0 };
                let step = span.micros();
                Grid { scale: scale(zone, step, origin), step, size: size.micros() }
            }
            _ => return self.require(None, at, "months have no fixed length", "give both in months, or neither"),
        };
        if grid.size < grid.step {
            return self.require(None, at, "rows between two windows would be in none", "make `every` at most `size`");
        }
        if grid.overlap() > MAX_OVERLAP_WITHOUT_WARNING {
            let windows = grouped(grid.overlap() as u64);
            let message = format!("each row is in {windows} windows, so a single row can send {windows} messages");
            self.warn(at, message, "make `every` longer, or compute the total in a model");
        }
        let message = format!("each row would be in {} windows, and {MAX_OVERLAP} is the most", grid.overlap());
        self.ensure(grid.overlap() <= MAX_OVERLAP, at, message, "make `every` longer")?;
        Some(grid)
    }
}

/// Chooses how windows are measured when daylight saving time begins or ends. A step that divides an hour, such as 15m,
/// is elapsed time and keeps its length. Any other follows the wall clock, so that 1d may last 23 or 25 hours. `step`
/// and `origin`, which is where window 0 starts in local time, are in microseconds.
fn scale(zone: Tz, step: i64, origin: i64) -> Scale {
    if zone != Tz::UTC && HOUR % step != 0 {
        return Scale::WallClock { zone, origin };
    }
    let offset = zone.offset_from_utc_datetime(&Timestamp::from_days(REFERENCE_DAY).utc().naive_utc());
    Scale::Elapsed { origin: origin - i64::from(offset.fix().local_minus_utc()) * 1_000_000 }
}
