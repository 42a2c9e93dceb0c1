//! Takes an OpenDocument spreadsheet and streams the cells of a sheet. calamine would hold every cell in memory, and a
//! file of a few hundred bytes can repeat a cell a billion times.

use std::collections::HashSet;
use std::io::BufReader;

use calamine::Data;
use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use super::lines::{RowWriter, UNCALCULATED, format_time};
use super::{HAS_PASSWORD, SheetEntry};
use crate::container::Stream;
use crate::container::archive::Archive;
use crate::container::pipe::DecodeError;
use crate::{Limits, Refusal};

pub(super) const CONTENT: &str = "content.xml";

/// A stream of XML events, in which an empty element also has a start and an end.
struct XmlReader {
    reader: quick_xml::Reader<BufReader<Stream>>,
    buffer: Vec<u8>,
}

/// A cell that has a value, and stands for `repeats` columns.
struct Cell {
    column: u32,
    repeats: u32,
    value: Data,
}

pub(super) fn list(archive: &Archive, limits: Limits) -> Result<Vec<SheetEntry>, DecodeError> {
    if let Ok(mut manifest) = XmlReader::open(archive, "META-INF/manifest.xml", limits) {
        while let Some(element) = manifest.next_element()? {
            if element.name().0 == "manifest:encryption-data" {
                return Err(HAS_PASSWORD.into());
            }
        }
    }
    let mut xml = XmlReader::open(archive, CONTENT, limits)?;
    let mut sheets = Vec::new();
    let mut hidden_styles = HashSet::new();
    let mut style = None;
    while let Some(element) = xml.next_element()? {
        match element.name().0 {
            "style:style" => style = attribute(&element, "style:name")?,
            "style:table-properties" if attribute(&element, "table:display")?.as_deref() == Some("false") => {
                hidden_styles.extend(style.take());
            }
            "table:table" => {
                let style_name = attribute(&element, "table:style-name")?;
                let is_hidden = style_name.is_some_and(|name| hidden_styles.contains(&name));
                sheets.push(SheetEntry {
                    name: attribute(&element, "table:name")?.unwrap_or_default(),
                    is_shown: !is_hidden,
                });
                xml.skip_content()?;
            }
            "office:text" | "office:presentation" | "office:drawing" => {
                let advice = "export its table as CSV, xlsx or JSON";
                return Err(Refusal::Unsupported { what: "an OpenDocument file, but no spreadsheet", advice }.into());
            }
            _ => {}
        }
    }
    Ok(sheets)
}

pub(super) fn copy(
    archive: &Archive,
    sheet: &str,
    limits: Limits,
    lines: &mut RowWriter<'_>,
) -> Result<(), DecodeError> {
    let mut xml = XmlReader::open(archive, CONTENT, limits)?;
    while let Some(element) = xml.next_element()? {
        if element.name().0 == "table:table" && attribute(&element, "table:name")?.unwrap_or_default() == sheet {
            return copy_rows(&mut xml, limits, lines);
        }
    }
    Ok(())
}

fn copy_rows(xml: &mut XmlReader, limits: Limits, lines: &mut RowWriter<'_>) -> Result<(), DecodeError> {
    let mut first_row = 0_u32;
    loop {
        match xml.next()? {
            Event::Start(element) if element.name().0 == "table:table-row" => {
                let row_repeats = repeat_count(&element, "table:number-rows-repeated")?;
                let rows = first_row..first_row.saturating_add(row_repeats);
                first_row = rows.end;
                let cells = read_row(xml, u64::from(rows.start) + 1, limits)?;
                if cells.is_empty() {
                    continue;
                }
                for row in rows {
                    for Cell { column, repeats, value } in &cells {
                        for at in *column..column.saturating_add(*repeats) {
                            lines.push(row, at, value)?;
                        }
                    }
                }
            }
            // A chart has a table of its own.
            Event::Start(element) if element.name().0 == "table:shapes" => xml.skip_content()?,
            Event::End(element) if element.name().0 == "table:table" => return Ok(()),
            _ => {}
        }
    }
}

fn read_row(xml: &mut XmlReader, line: u64, limits: Limits) -> Result<Vec<Cell>, DecodeError> {
    let mut cells = Vec::new();
    let mut column = 0_u32;
    let mut bytes_left = limits.row_bytes;
    loop {
        let element = match xml.next()? {
            Event::Start(element) => element.into_owned(),
            Event::End(_) => return Ok(cells),
            _ => continue,
        };
        let repeats = repeat_count(&element, "table:number-columns-repeated")?;
        let text = read_text(xml, bytes_left)?;
        bytes_left = bytes_left.checked_sub(text.len()).ok_or(Refusal::RowTooLong { line, limit: limits.row_bytes })?;
        // A cell that a merged one covers may still hold what it once showed.
        let value = if element.name().0 == "table:table-cell" { cell_value(&element, text)? } else { Data::Empty };
        if value != Data::Empty {
            cells.push(Cell { column, repeats, value });
        }
        if cells.len() > limits.columns {
            return Err(Refusal::TooManyColumns { line, limit: limits.columns }.into());
        }
        column = column.saturating_add(repeats);
    }
}

/// The text of the cell that has just begun. Reading ends early once there is more than `bytes_left` of it.
fn read_text(xml: &mut XmlReader, bytes_left: usize) -> Result<String, DecodeError> {
    let mut text = String::new();
    let mut depth = 1;
    let mut has_paragraph = false;
    while depth > 0 && text.len() <= bytes_left {
        match xml.next()? {
            // Comments and drawings have paragraphs too.
            Event::Start(element) if !element.name().0.starts_with("text:") => xml.skip_content()?,
            Event::Start(element) => {
                depth += 1;
                match element.name().0 {
                    "text:p" if std::mem::replace(&mut has_paragraph, true) => text.push('\n'),
                    "text:line-break" => text.push('\n'),
                    "text:tab" => text.push('\t'),
                    "text:s" => {
                        text.push_str(&" ".repeat((bytes_left + 1).min(repeat_count(&element, "text:c")? as usize)))
                    }
                    _ => {}
                }
            }
            Event::End(_) => depth -= 1,
            Event::Text(part) if depth > 1 => text.push_str(&part.xml10_content()),
            Event::CData(part) => text.push_str(&part.xml10_content()),
            Event::GeneralRef(entity) => match entity.resolve_char_ref()? {
                Some(character) => text.push(character),
                None => text.push_str(resolve_xml_entity(&entity).ok_or("it has an unknown XML entity")?),
            },
            _ => {}
        }
    }
    Ok(text)
}

fn cell_value(cell: &BytesStart<'_>, text: String) -> Result<Data, DecodeError> {
    let is_error = attribute(cell, "calcext:value-type")?.as_deref() == Some("error");
    let required = |name: &str| attribute(cell, name)?.ok_or_else(|| DecodeError::from("a cell lacks its value"));
    let declared_type = attribute(cell, "office:value-type")?;
    let value_type = if is_error { None } else { declared_type.as_deref() };
    Ok(match value_type {
        Some("float" | "percentage" | "currency") => Data::Float(required("office:value")?.parse()?),
        Some("boolean") => Data::Bool(required("office:boolean-value")?.eq_ignore_ascii_case("true")),
        Some("date") => {
            let time = required("office:date-value")?;
            time.strip_suffix("T00:00:00").unwrap_or(&time).replacen('T', " ", 1).into()
        }
        Some("time") => seconds(&required("office:time-value")?).map_or(text, format_time).into(),
        Some(_) => attribute(cell, "office:string-value")?.unwrap_or(text).into(),
        None if !text.is_empty() => text.into(),
        None if attribute(cell, "table:formula")?.is_some() => UNCALCULATED.into(),
        None => Data::Empty,
    })
}

/// The seconds in a duration like `PT10H30M00S`.
fn seconds(duration: &str) -> Option<f64> {
    let (sign, unsigned) = duration.strip_prefix('-').map_or((1.0, duration), |rest| (-1.0, rest));
    let (hours, rest) = unsigned.strip_prefix("PT")?.split_once('H')?;
    let (minutes, seconds) = rest.strip_suffix('S')?.split_once('M')?;
    let [hours, minutes, seconds] = [hours, minutes, seconds].map(|part| part.parse::<f64>().ok());
    Some(sign * (hours? * 3600.0 + minutes? * 60.0 + seconds?))
}

fn attribute(element: &BytesStart<'_>, name: &str) -> Result<Option<String>, DecodeError> {
    let Some(attribute) = element.try_get_attribute(name)? else { return Ok(None) };
    Ok(Some(attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned()))
}

/// The number in a repeat attribute, or 1 if the attribute is absent.
fn repeat_count(element: &BytesStart<'_>, name: &str) -> Result<u32, DecodeError> {
    Ok(attribute(element, name)?.map_or(Ok(1), |count| count.parse())?)
}

impl XmlReader {
    fn open(archive: &Archive, wanted: &str, limits: Limits) -> Result<Self, DecodeError> {
        let (index, _) = archive.files().find(|(_, name)| name == wanted).ok_or("it has no content")?;
        let mut reader = quick_xml::Reader::from_reader(BufReader::new(archive.open(index, limits)?));
        reader.config_mut().expand_empty_elements = true;
        Ok(Self { reader, buffer: Vec::new() })
    }

    /// The next event within an element, where the file must not end.
    fn next(&mut self) -> Result<Event<'_>, DecodeError> {
        self.buffer.clear();
        match self.reader.read_event_into(&mut self.buffer)? {
            Event::Eof => Err("it ends within a sheet".into()),
            event => Ok(event),
        }
    }

    fn next_element(&mut self) -> Result<Option<BytesStart<'static>>, DecodeError> {
        loop {
            self.buffer.clear();
            match self.reader.read_event_into(&mut self.buffer)? {
                Event::Start(element) => return Ok(Some(element.into_owned())),
                Event::Eof => return Ok(None),
                _ => {}
            }
        }
    }

    /// Moves past the end of the element that has just begun.
    fn skip_content(&mut self) -> Result<(), DecodeError> {
        let mut depth = 1;
        while depth > 0 {
            match self.next()? {
                Event::Start(_) => depth += 1,
                Event::End(_) => depth -= 1,
                _ => {}
            }
        }
        Ok(())
    }
}
