//! How a table's rows are spread over the lake's folders.

use chrono::{Months, NaiveDateTime, TimeDelta};
use chrono_tz::Tz;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_types::{Column, Span, Timestamp, Type, Value};

use crate::{Interval, first_instant_at};

/// The partitioning of a lake table: one folder for each period of a timestamp column.
#[derive(Clone, Debug)]
pub struct Partitioning {
    /// The name of the partition column, such as `ingest_date`.
    pub name: String,
    pub period: Period,
    /// The timestamp column that decides a row's folder.
    pub of: &'static str,
    pub zone: Tz,
}

/// How much time one folder holds, in UTC or in a window's zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Hour,
    #[default]
    Day,
    Month,
    Year,
}

impl Partitioning {
    pub fn column(&self) -> Column {
        let ty = if self.period == Period::Day { Type::Date } else { Type::Text };
        Column::required(&self.name, ty)
    }

    /// A step such that instants with the same [floor](Timestamp::floor) are in the same folder, so that a writer need
    /// not format a label for each row. Outside UTC no larger step than a microsecond is assumed to be safe.
    pub fn grain(&self) -> Span {
        match self.period {
            _ if self.zone != Tz::UTC => Span::TICK,
            Period::Hour => Span::seconds(3600),
            _ => Span::days(1),
        }
    }

    /// The partition column's value as a folder's name has it.
    pub fn label(&self, instant: Timestamp) -> String {
        let format = match self.period {
            Period::Hour => "%Y-%m-%d-%H",
            Period::Day => "%Y-%m-%d",
            Period::Month => "%Y-%m",
            Period::Year => "%Y",
        };
        self.local(instant).utc().format(format).to_string()
    }

    /// The times whose rows go to a folder. `None` if no folder has this [label](Self::label).
    pub fn interval(&self, label: &str) -> Option<Interval> {
        let padding = match self.period {
            Period::Hour => "",
            Period::Day => "-00",
            Period::Month => "-01-00",
            Period::Year => "-01-01-00",
        };
        let start = NaiveDateTime::parse_from_str(&format!("{label}{padding}:00"), "%Y-%m-%d-%H:%M").ok()?;
        let end = match self.period {
            Period::Hour => start.checked_add_signed(TimeDelta::hours(1)),
            Period::Day => start.checked_add_signed(TimeDelta::days(1)),
            Period::Month => start.checked_add_months(Months::new(1)),
            Period::Year => start.checked_add_months(Months::new(12)),
        };
        Some(Interval { start: first_instant_at(self.zone, start), end: first_instant_at(self.zone, end?) })
    }

    /// The partition column's value for a row whose timestamp is `instant`.
    pub fn value(&self, instant: Timestamp) -> Value<'static> {
        if self.period == Period::Day { Value::Date(self.local(instant).days()) } else { self.label(instant).into() }
    }

    /// Shifts `instant` by the zone's offset, so that its UTC fields are the local date and time.
    fn local(&self, instant: Timestamp) -> Timestamp {
        if self.zone == Tz::UTC {
            return instant;
        }
        let reading = instant.utc().with_timezone(&self.zone).naive_local();
        Timestamp::from_micros(reading.and_utc().timestamp_micros())
    }
}
