//! Judging one record by its cells.

use std::borrow::Cow;

use tidemark_pipeline::{Field, RejectCode, Stream};
use tidemark_values::Value;

use super::Fault;
use crate::layout::Layout;
use crate::records::Record;
use crate::text::excerpt;

/// The value of each field, or the first fault.
pub(super) fn read<'a>(stream: &Stream, layout: &Layout, record: &Record<'a>) -> Result<Vec<Value<'a>>, Fault> {
    check_shape(stream, layout, record)?;
    let read_field = |(field, cell): (&Field, &Option<usize>)| {
        let cell = cell.and_then(|index| record.cells.get(index));
        let fault = |code, reason| Fault {
            code,
            column: Some(field.column.name.clone()),
            value: cell.map(|cell| excerpt(cell.bytes(record.raw))),
            reason,
        };
        let text = cell.map_or(Some(Cow::Borrowed("")), |cell| cell.text(record.raw));
        let value = match text.ok_or_else(|| fault(RejectCode::Encoding, NOT_UTF8.to_owned()))? {
            Cow::Borrowed(text) => field.read(text),
            Cow::Owned(text) => field.read(&text).map(Value::into_owned),
        };
        value.map_err(|invalid| fault(invalid.code, invalid.reason))
    };
    stream.fields.iter().zip(&layout.cells).map(read_field).collect()
}

const NOT_UTF8: &str =
    "is not UTF-8; save the file as UTF-8, or name its encoding, as in `csv: {encoding: windows-1252}`";

fn check_shape(stream: &Stream, layout: &Layout, record: &Record<'_>) -> Result<(), Fault> {
    let fault = |column, reason| Err(Fault { code: RejectCode::Shape, column, value: None, reason });
    let (found, width) = (record.cells.len(), layout.width);
    if record.unclosed_quote {
        return fault(None, format!("the quote that opens cell {} is not closed at the end of a cell", found + 1));
    }
    if record.cells.iter().skip(width).any(|cell| record.is_filled(cell)) {
        return fault(
            None,
            format!("the row has {found} cells, not {width}; put quotes around a value that holds the delimiter"),
        );
    }
    let mut cut_off =
        stream.fields.iter().zip(&layout.cells).filter(|(_, cell)| cell.is_some_and(|cell| cell >= found));
    match cut_off.find(|(field, _)| !field.may_be_absent()) {
        Some((field, _)) => {
            fault(Some(field.column.name.clone()), format!("is missing: the row has {found} cells, not {width}"))
        }
        None => Ok(()),
    }
}
