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
    /// Unquoted cells that hold a quote, like `5" disk`, and rows with an unclosed quote. A writer that knows quoting
    /// would have escaped them.
    bare: u64,
    /// Cells that are quoted for no visible reason, like `"Hamlet"`.
    quoted: u64,
    /// Cells that are quoted because they hold a comma, a tab, a line end or an escaped quote.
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

    /// Whether the quotes are ordinary text. They are if bare quotes are over twice as common as protected cells,
    /// unless needless quotes are so common that the writer seems to quote a column by habit.
    ///
    /// `outcome` is how the scan has ended. A row that is too long counts as a bare quote, since a quote that is never
    /// closed has that effect.
    pub fn are_text(&self, outcome: &Result<(), ReadError>) -> bool {
        let has_too_long_row = matches!(outcome, Err(ReadError::Refused(Refusal::RowTooLong { .. })));
        let bare = self.bare + u64::from(has_too_long_row);
        self.applies && bare > 2 * self.protected && (self.quoted <= bare || 2 * self.quoted < self.rows)
    }
}
