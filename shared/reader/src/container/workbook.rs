//! Excel's xlsx. A formula gives the value that was saved with it.

use std::io::{self, BufRead, BufReader, Write};

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};

use super::archive::Archive;
use super::pipe::{self, Failure};
use crate::{Input, Limits, Refusal};

const FORMAT: &str = "workbook";
/// Sheets are streamed. The texts that their cells share, and the styles, are read whole.
const MAX_IN_MEMORY: u64 = 256 << 20;
/// Libraries save a formula without its result. Like an error of Excel's own, this is no number and not null.
const UNCALCULATED: &str = "\"#UNCALCULATED\"";
const LAST_ROW: u32 = 1 << 20;
const LAST_COLUMN: u32 = 1 << 14;

/// Refuses the other kinds of spreadsheet that are zip files.
pub(super) fn is_one(archive: &Archive) -> Result<bool, Refusal> {
    let has = |wanted: &str| archive.files().any(|(_, name)| name.eq_ignore_ascii_case(wanted));
    if has("xl/workbook.bin") || (has("mimetype") && has("content.xml")) || has("Index/Document.iwa") {
        return Err(Refusal::Unsupported { what: "an xlsb, ods or Numbers file", advice: "save it as xlsx or CSV" });
    }
    Ok(has("xl/workbook.xml"))
}

/// The one that is `wanted`, or else those that are not hidden.
pub(super) fn sheets(file: &Input, archive: &Archive, wanted: Option<&str>, limits: Limits) -> io::Result<Vec<String>> {
    measure(archive, limits)?;
    let all = pipe::attempt(FORMAT, || Ok(Xlsx::new(file.clone())?.sheets_metadata().to_vec()))?;
    let chosen = all.iter().filter(|sheet| match wanted {
        Some(name) => sheet.name.trim().to_lowercase() == name.to_lowercase(),
        None => sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible,
    });
    let names: Vec<_> = chosen.map(|sheet| sheet.name.clone()).collect();
    if names.is_empty() && wanted.is_some() {
        return Err(
            Refusal::NoSuchPart { names: all.into_iter().map(|sheet| sheet.name).collect(), setting: "sheet" }.into()
        );
    }
    Ok(names)
}

/// Unpacks it once under our own limits, because the sizes that an archive states are only its word.
fn measure(archive: &Archive, limits: Limits) -> io::Result<()> {
    let (mut total, mut in_memory) = (0, 0);
    for (index, name) in archive.files().filter(|(_, name)| !name.contains("/media/") && !name.contains("/pivotCache/"))
    {
        let (mut part, mut unbroken) = (BufReader::with_capacity(64 << 10, archive.open(index, limits)?), 0);
        let is_streamed = name.contains("worksheets/") && !name.contains("_rels/");
        while let bytes @ [_, ..] = part.fill_buf()? {
            let count = bytes.len();
            unbroken = memchr::memrchr(b'<', bytes).map_or(unbroken + count, |tag| count - tag);
            (total, in_memory) = (total + count as u64, in_memory + if is_streamed { 0 } else { count as u64 });
            if total > limits.unpacked_bytes {
                return Err(Refusal::TooLarge { limit: limits.unpacked_bytes }.into());
            }
            if in_memory.max(unbroken as u64) > MAX_IN_MEMORY {
                return Err(Refusal::PieceTooLarge { what: "the workbook's text", limit: MAX_IN_MEMORY }.into());
            }
            part.consume(count);
        }
    }
    Ok(())
}

/// Writes each row as a JSON array, on the line that has its number.
pub(super) fn copy(file: Input, sheet: &str, out: &mut dyn Write) -> Result<(), Failure> {
    let mut workbook = Xlsx::new(file)?;
    let mut cells = workbook.worksheet_cells_reader(sheet)?;
    // Where the next cell would go. A row is open once it has one.
    let (mut row, mut column) = (0, 0);
    while let Some(cell) = cells.next_cell_with_formula_metadata()? {
        let value = json(&cell.value)?.or_else(|| cell.formula.map(|_| UNCALCULATED.to_owned()));
        let (Some(value), at) = (value, cell.pos) else { continue };
        if at < (row, column) || at.0 >= LAST_ROW || at.1 >= LAST_COLUMN {
            return Err(format!("a cell in row {} is out of place", u64::from(at.0) + 1).into());
        }
        if at.0 > row {
            write!(out, "{}{}", if column > 0 { "]" } else { "" }, "\n".repeat((at.0 - row) as usize))?;
            column = 0;
        }
        write!(out, "{}{}{value}", if column > 0 { "," } else { "[" }, "null,".repeat((at.1 - column) as usize))?;
        (row, column) = (at.0, at.1 + 1);
    }
    Ok(out.write_all(if column > 0 { b"]\n" } else { b"" })?)
}

fn json(value: &DataRef<'_>) -> serde_json::Result<Option<String>> {
    Ok(Some(match value {
        DataRef::Empty => return Ok(None),
        DataRef::Int(int) => int.to_string(),
        DataRef::Float(float) if float.is_finite() => float.to_string(),
        DataRef::Float(float) => format!("\"{float}\""),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::SharedString(text) => serde_json::to_string(text)?,
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => serde_json::to_string(text)?,
        DataRef::DateTime(time) => format!("\"{}\"", moment(time)),
        DataRef::Error(error) => format!("\"{error}\""),
    }))
}

fn moment(time: &ExcelDateTime) -> String {
    // A time of day alone is stored as one on a day that never was.
    if time.is_duration() || time.as_f64() < 1.0 {
        let seconds = (time.as_f64().abs() * 86_400.0).round() as u64;
        let sign = if time.as_f64() < 0.0 { "-" } else { "" };
        return format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        (.., 0) => format!("{date} {hour:02}:{minute:02}:{second:02}"),
        _ => format!("{date} {hour:02}:{minute:02}:{second:02}.{milli:03}"),
    }
}
