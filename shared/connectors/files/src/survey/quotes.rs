//! Some tab-separated files, IMDb's for one, know no quoting: `"Hamlet"` there is a title with its quotes.

use crate::csv::Csv;
use crate::plan::Syntax;
use crate::record::{Kind, Record};
use crate::{ReadError, Refusal};

/// Counts of cells.
#[derive(Default)]
pub(super) struct Quotes {
    applies: bool,
    rows: u64,
    /// With a quote that a writer who quotes would have escaped.
    bare: u64,
    /// Between quotes, for no reason that shows.
    quoted: u64,
    /// Between quotes, because of what they hold.
    protected: u64,
}

impl Quotes {
    pub fn new(syntax: &Syntax) -> Self {
        Self { applies: matches!(syntax, Syntax::Csv(Csv { delimiter: b'\t', quotes: true, .. })), ..Self::default() }
    }

    pub fn add(&mut self, record: &Record<'_>) {
        self.rows += 1;
        if !self.applies || memchr::memchr(b'"', record.raw).is_none() {
            return;
        }
        self.bare += u64::from(record.flaw.is_some());
        for cell in record.cells.iter().filter(|_| record.flaw.is_none()) {
            let has = |any_of: &[u8]| cell.bytes(record.raw).iter().any(|byte| any_of.contains(byte));
            match cell.kind {
                Kind::Plain => self.bare += u64::from(has(b"\"")),
                Kind::Quoted if !has(b",\t\r\n") => self.quoted += 1,
                _ => self.protected += 1,
            }
        }
    }

    /// `ended` is how the pass has ended: a quote that is never closed makes a row too long.
    pub fn are_text(&self, ended: &Result<(), ReadError>) -> bool {
        let bare = self.bare + u64::from(matches!(ended, Err(ReadError::Refused(Refusal::RowTooLong { .. }))));
        self.applies && bare > 2 * self.protected && (self.quoted <= bare || 2 * self.quoted < self.rows)
    }
}
