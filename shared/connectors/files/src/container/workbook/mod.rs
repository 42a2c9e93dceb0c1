//! Takes a workbook (xlsx, xls or ods) and gives its sheets, each as a JSON array for each row. A formula gives the
//! value that was saved with it.

mod lines;
mod ods;
mod xls;
mod xlsx;

use std::io::{self, BufRead, BufReader};
use std::sync::Arc;

use calamine::{SheetType, SheetVisible};
use lines::RowWriter;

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
struct SheetEntry {
    name: String,
    /// False for a hidden sheet, and for a chart.
    is_shown: bool,
}

impl From<&calamine::Sheet> for SheetEntry {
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
        check_unpacked_size(archive, limits)?;
        Ok(Some(workbook))
    }

    pub fn in_compound_file(file: Input) -> io::Result<Self> {
        Ok(Self::Xls(Arc::new(pipe::run_guarded(FORMAT, || xls::Sheets::read(file))?)))
    }

    /// The sheet named `wanted`, or else the sheets that are not hidden.
    pub fn sheets(&self, wanted: Option<&str>, limits: Limits) -> io::Result<Vec<Sheet>> {
        let all = pipe::run_guarded(FORMAT, || match self {
            Self::Xlsx(file) => xlsx::list(file.clone()),
            Self::Ods(archive) => ods::list(archive, limits),
            Self::Xls(sheets) => Ok(sheets.list()),
        })?;
        let is_chosen = |sheet: &&SheetEntry| match wanted {
            Some(name) => sheet.name.trim().to_lowercase() == name.to_lowercase(),
            None => sheet.is_shown,
        };
        let to_sheet = |sheet: &SheetEntry| Sheet { workbook: self.clone(), name: sheet.name.clone() };
        let chosen: Vec<_> = all.iter().filter(is_chosen).map(to_sheet).collect();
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
        pipe::spawn_decoder(FORMAT, limits, move |out| {
            let mut lines = RowWriter::new(out);
            match self.workbook {
                Workbook::Xlsx(file) => xlsx::copy(file, &self.name, &mut lines)?,
                Workbook::Ods(archive) => ods::copy(&archive, &self.name, limits, &mut lines)?,
                Workbook::Xls(sheets) => sheets.copy(&self.name, &mut lines)?,
            }
            lines.finish()
        })
    }
}

/// Unpacks the archive once under our own limits, because the sizes that it states cannot be trusted.
fn check_unpacked_size(archive: &Archive, limits: Limits) -> io::Result<()> {
    let mut total = 0_u64;
    let mut in_memory = 0_u64;
    for (index, name) in archive.files() {
        // Images and pivot caches are never read.
        if name.contains("/media/") || name.contains("/pivotCache/") {
            continue;
        }
        let mut part = BufReader::with_capacity(64 << 10, archive.open(index, limits)?);
        // Even in a sheet that is streamed, the XML parser holds all the text between two tags in memory.
        let mut bytes_since_tag = 0;
        let is_streamed = (name.contains("worksheets/") && !name.contains("_rels/")) || name == ods::CONTENT;
        while let bytes @ [_, ..] = part.fill_buf()? {
            let count = bytes.len();
            bytes_since_tag = memchr::memrchr(b'<', bytes).map_or(bytes_since_tag + count, |tag| count - tag);
            total += count as u64;
            if !is_streamed {
                in_memory += count as u64;
            }
            if total > limits.unpacked_bytes {
                return Err(Refusal::TooLarge { limit: limits.unpacked_bytes }.into());
            }
            if in_memory.max(bytes_since_tag as u64) > MAX_IN_MEMORY {
                return Err(Refusal::PieceTooLarge { what: "the workbook's text", limit: MAX_IN_MEMORY }.into());
            }
            part.consume(count);
        }
    }
    Ok(())
}
