//! The logical types of Kafka Connect and Debezium, which say what a number counts. Takes an encoded value and gives
//! its usual text.

use arrow::datatypes::{Decimal256Type, DecimalType, Field, i256};
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogicalType {
    /// Days since 1970.
    Date,
    /// Units since 1970.
    Timestamp(Unit),
    /// Units since midnight.
    Time(Unit),
    /// The unscaled value's bytes, in Base64.
    Decimal { scale: i8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Millis,
    Micros,
    Nanos,
}

const DECIMAL: &str = "org.apache.kafka.connect.data.Decimal";

impl LogicalType {
    /// The type with this schema name. `scale` is the parameter that a decimal has.
    pub fn named(name: &str, scale: Option<&str>) -> Option<Self> {
        if name == DECIMAL {
            return Some(Self::Decimal { scale: scale?.parse().ok()? });
        }
        let name = name.strip_prefix("io.debezium.time.").or(name.strip_prefix("org.apache.kafka.connect.data."))?;
        Some(match name {
            "Date" => Self::Date,
            "Timestamp" => Self::Timestamp(Unit::Millis),
            "MicroTimestamp" => Self::Timestamp(Unit::Micros),
            "NanoTimestamp" => Self::Timestamp(Unit::Nanos),
            "Time" => Self::Time(Unit::Millis),
            "MicroTime" => Self::Time(Unit::Micros),
            "NanoTime" => Self::Time(Unit::Nanos),
            _ => return None,
        })
    }

    /// The type of an Avro field. The decoder keeps a type's further attributes as JSON text in the field's metadata.
    pub fn of_avro(field: &Field) -> Option<Self> {
        let attribute = |name: &str| serde_json::from_str::<serde_json::Value>(field.metadata().get(name)?).ok();
        let name = attribute("connect.name")?;
        let parameters = attribute("connect.parameters").unwrap_or_default();
        Self::named(name.as_str()?, parameters["scale"].as_str())
    }

    /// Whether the type applies to a field. A numeric field takes a date or a time as its raw count.
    pub fn applies_to(self, is_numeric_field: bool) -> bool {
        !is_numeric_field || matches!(self, Self::Decimal { .. })
    }

    /// The value as people write it. `None` if `written` is not one of this type.
    pub fn spell_out(self, written: &str) -> Option<String> {
        match self {
            Self::Date => Some(NaiveDate::from_epoch_days(written.parse().ok()?)?.to_string()),
            Self::Timestamp(unit) => {
                let (seconds, nanos) = unit.split(written.parse().ok()?);
                Some(DateTime::from_timestamp(seconds, nanos)?.to_rfc3339_opts(SecondsFormat::AutoSi, true))
            }
            Self::Time(unit) => {
                let (seconds, nanos) = unit.split(written.parse().ok()?);
                Some(NaiveTime::from_num_seconds_from_midnight_opt(seconds.try_into().ok()?, nanos)?.to_string())
            }
            Self::Decimal { scale } => {
                let bytes = BASE64_STANDARD.decode(written).ok()?;
                let is_negative = bytes.first()?.cast_signed() < 0;
                let mut extended = [if is_negative { 0xff } else { 0 }; 32];
                extended[32_usize.checked_sub(bytes.len())?..].copy_from_slice(&bytes);
                Some(Decimal256Type::format_decimal(i256::from_be_bytes(extended), u8::MAX, scale))
            }
        }
    }
}

impl Unit {
    /// Splits a count of this unit into seconds and nanoseconds.
    fn split(self, count: i64) -> (i64, u32) {
        let per_second = match self {
            Self::Millis => 1000,
            Self::Micros => 1_000_000,
            Self::Nanos => 1_000_000_000,
        };
        let nanos = count.rem_euclid(per_second) * (1_000_000_000 / per_second);
        (count.div_euclid(per_second), nanos as u32)
    }
}
