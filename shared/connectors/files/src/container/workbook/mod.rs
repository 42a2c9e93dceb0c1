//! Spreadsheets: xlsx, xls and ods. A formula gives the value that was saved with it.

mod lines;
mod ods;
mod xls;
mod xlsx;

use std::io::{self, BufRead, BufReader};
use std::sync::Arc;

use calamine::{SheetType, SheetVisible};
use lines::Lines;

use super::archive::Archive;
use super::{Stream, pipe};
use crate::{Input, Limits, Refusal};

const FORMAT: &str = "workbook";
/// The sheets of xlsx and ods are streamed. Shared texts, styles and all of an xls are read whole.
const MAX_IN_MEMORY: u64 = 256 << 20;
const HAS_PASSWORD: Refusal =
    Refusal::Unsupported { what: "a workbook with a password", advice: "save it without one" };

#[derive(Clone)]
pub(super) enum Workbook {
    Xlsx(Input),
    Ods(Archive),
    Xls(Arc<xls::Sheets>),
}

#[derive(Clone)]
pub(super) struct Sheet {
    workbook: Workbook,
    pub name: String,
}

/// A sheet as its workbook lists it.
#[derive(Clone)]
struct Listed {
    name: String,
    /// False for a hidden sheet, and for a chart.
    is_shown: bool,
}

impl From<&calamine::Sheet> for Listed {
    fn from(sheet: &calamine::Sheet) -> Self {
        let is_shown = sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible;
        Self { name: sheet.name.clone(), is_shown }
    }
}

impl Workbook {
    /// `None` if the zip file is an ordinary archive.
    pub fn in_archive(file: Input, archive: &Archive, limits: Limits) -> io::Result<Option<Self>> {
        let has = |wanted: &str| archive.files().any(|(_, name)| name.eq_ignore_ascii_case(wanted));
        if has("xl/workbook.bin") || has("Index/Document.iwa") {
            let advice = "save it as xlsx or CSV";
            return Err(Refusal::Unsupported { what: "an xlsb or Numbers file", advice }.into());
        }
        let workbook = if has("xl/workbook.xml") {
            Self::Xlsx(file)
        } else if has("mimetype") && has(ods::CONTENT) {
            Self::Ods(archive.clone())
        } else {
            return Ok(None);
        };
        measure(archive, limits)?;
        Ok(Some(workbook))
    }

    pub fn in_compound_file(file: Input) -> io::Result<Self> {
        Ok(Self::Xls(Arc::new(pipe::attempt(FORMAT, || xls::Sheets::read(file))?)))
    }

    /// The one that is `wanted`, or else those that are not hidden.
    pub fn sheets(&self, wanted: Option<&str>, limits: Limits) -> io::Result<Vec<Sheet>> {
        let all = pipe::attempt(FORMAT, || match self {
            Self::Xlsx(file) => xlsx::list(file.clone()),
            Self::Ods(archive) => ods::list(archive, limits),
            Self::Xls(sheets) => Ok(sheets.list()),
        })?;
        let is_chosen = |sheet: &&Listed| match wanted {
            Some(name) => sheet.name.trim().to_lowercase() == name.to_lowercase(),
            None => sheet.is_shown,
        };
        let chosen =
            all.iter().filter(is_chosen).map(|sheet| Sheet { workbook: self.clone(), name: sheet.name.clone() });
        let chosen: Vec<_> = chosen.collect();
        if chosen.is_empty() && wanted.is_some() {
            let names = all.into_iter().map(|sheet| sheet.name).collect();
            return Err(Refusal::NoSuchPart { names, setting: "sheet" }.into());
        }
        Ok(chosen)
    }
}

impl Sheet {
    pub fn format(&self) -> &'static str {
        match self.workbook {
            Workbook::Xlsx(_) => "xlsx",
            Workbook::Ods(_) => "ods",
            Workbook::Xls(_) => "xls",
        }
    }

    /// Each row as a JSON array, on the line that has its number.
    pub fn open(self, limits: Limits) -> io::Result<Stream> {
        pipe::from(FORMAT, limits, move |out| {
            let mut lines = Lines::new(out);
            match self.workbook {
                Workbook::Xlsx(file) => xlsx::copy(file, &self.name, &mut lines)?,
                Workbook::Ods(archive) => ods::copy(&archive, &self.name, limits, &mut lines)?,
                Workbook::Xls(sheets) => sheets.copy(&self.name, &mut lines)?,
            }
            lines.finish()
        })
    }
}

/// Unpacks it once under our own limits, because the sizes that an archive states are only its word.
fn measure(archive: &Archive, limits: Limits) -> io::Result<()> {
    let (mut total, mut in_memory) = (0, 0);
    for (index, name) in archive.files().filter(|(_, name)| !name.contains("/media/") && !name.contains("/pivotCache/"))
    {
        let (mut part, mut unbroken) = (BufReader::with_capacity(64 << 10, archive.open(index, limits)?), 0);
        let is_streamed = (name.contains("worksheets/") && !name.contains("_rels/")) || name == ods::CONTENT;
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
