//! Takes a sheet's cells and writes a line with a JSON array for each row.

use std::io::Write;

use calamine::{Data, ExcelDateTime};

use crate::container::pipe::DecodeError;

/// The value of a formula that was saved without its result, as libraries that write workbooks do. Like Excel's
/// `#DIV/0!`, it rejects the row if the field is a number, where an empty cell would pass as null.
pub(super) const UNCALCULATED: &str = "#UNCALCULATED";
const LAST_ROW: u32 = 1 << 20;
const LAST_COLUMN: u32 = 1 << 14;

pub(super) struct RowWriter<'a> {
    out: &'a mut dyn Write,
    /// Where the next cell would go. A row is open once it has a cell.
    row: u32,
    column: u32,
}

impl<'a> RowWriter<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self { out, row: 0, column: 0 }
    }

    /// Cells must come row by row, and from left to right.
    pub fn push(&mut self, row: u32, column: u32, value: &Data) -> Result<(), DecodeError> {
        let Some(value) = to_json(value)? else { return Ok(()) };
        if (row, column) < (self.row, self.column) || row >= LAST_ROW || column >= LAST_COLUMN {
            return Err(format!("a cell in row {} is out of place", u64::from(row) + 1).into());
        }
        if row > self.row {
            let close = if self.column > 0 { "]" } else { "" };
            write!(self.out, "{close}{}", "\n".repeat((row - self.row) as usize))?;
            self.column = 0;
        }
        let open = if self.column > 0 { "," } else { "[" };
        write!(self.out, "{open}{}{value}", "null,".repeat((column - self.column) as usize))?;
        self.row = row;
        self.column = column + 1;
        Ok(())
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        Ok(self.out.write_all(if self.column > 0 { b"]\n" } else { b"" })?)
    }
}

fn to_json(value: &Data) -> serde_json::Result<Option<String>> {
    Ok(Some(match value {
        Data::Empty => return Ok(None),
        Data::Int(int) => int.to_string(),
        Data::Float(float) if float.is_finite() => float.to_string(),
        Data::Float(float) => format!("\"{float}\""),
        Data::Bool(truth) => truth.to_string(),
        Data::String(text) | Data::DateTimeIso(text) | Data::DurationIso(text) => serde_json::to_string(text)?,
        Data::DateTime(time) => format!("\"{}\"", format_date_time(time)),
        Data::Error(error) => format!("\"{error}\""),
    }))
}

/// Formats a time of day, or a duration, as `25:30:00`.
pub(super) fn format_time(seconds: f64) -> String {
    let sign = if seconds < 0.0 { "-" } else { "" };
    let seconds = seconds.abs().round() as u64;
    format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

fn format_date_time(time: &ExcelDateTime) -> String {
    // A time of day alone is stored as a time on day 0, which is no real date.
    if time.is_duration() || time.as_f64() < 1.0 {
        return format_time(time.as_f64() * 86_400.0);
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        (.., 0) => format!("{date} {hour:02}:{minute:02}:{second:02}"),
        _ => format!("{date} {hour:02}:{minute:02}:{second:02}.{milli:03}"),
    }
}
