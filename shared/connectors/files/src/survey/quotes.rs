//! Decides from a file's rows whether its quotes are ordinary text.
//!
//! Some tab-separated files, IMDb's for one, know no quoting: `"Hamlet"` there is a title with its quotes.

use crate::csv::Csv;
use crate::plan::Syntax;
use crate::record::{Kind, Record};
use crate::{ReadError, Refusal};

/// How the cells of a file use quotes.
#[derive(Default)]
pub(super) struct QuoteCounts {
    /// Whether the file is tab-separated and is being read with quoting.
    applies: bool,
    rows: u64,
    /// Cells with a quote that a writer who quotes would have escaped.
    bare: u64,
    /// Cells that are quoted for no visible reason.
    quoted: u64,
    /// Cells that are quoted because of what they hold.
    protected: u64,
}

impl QuoteCounts {
    pub fn new(syntax: &Syntax) -> Self {
        Self { applies: matches!(syntax, Syntax::Csv(Csv { delimiter: b'\t', quotes: true, .. })), ..Self::default() }
    }

    #[inline]
    pub fn add(&mut self, record: &Record<'_>) {
        self.rows += 1;
        if self.applies && memchr::memchr(b'"', record.raw).is_some() {
            self.add_quoted(record);
        }
    }

    fn add_quoted(&mut self, record: &Record<'_>) {
        if record.flaw.is_some() {
            self.bare += 1;
            return;
        }
        for cell in record.cells {
            let has = |any_of: &[u8]| cell.bytes(record.raw).iter().any(|byte| any_of.contains(byte));
            match cell.kind {
                Kind::Plain => self.bare += u64::from(has(b"\"")),
                Kind::Quoted if !has(b",\t\r\n") => self.quoted += 1,
                _ => self.protected += 1,
            }
        }
    }

    /// Whether the quotes are ordinary text. `outcome` is how the pass has ended, which counts because
    /// a quote that is never closed makes a row too long.
    pub fn are_text(&self, outcome: &Result<(), ReadError>) -> bool {
        let has_too_long_row = matches!(outcome, Err(ReadError::Refused(Refusal::RowTooLong { .. })));
        let bare = self.bare + u64::from(has_too_long_row);
        self.applies && bare > 2 * self.protected && (self.quoted <= bare || 2 * self.quoted < self.rows)
    }
}
