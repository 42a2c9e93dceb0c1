//! Splits the start of a file into rows of text cells, from which the syntax and the header are chosen.

use std::collections::HashSet;

use tidemark_plan::Dialect;

use crate::plan::Syntax;
use crate::text::{LookaheadBuffer, excerpt};
use crate::{Limits, ReadError, merged_header};

/// Room for a page of titles before the header.
const MAX_ROWS: usize = 60;
/// The limit under `header: true`: instruments put hundreds of settings before the header.
const MAX_ROWS_WITH_HEADER: usize = 400;
/// Comments do not count as rows: some publishers begin with hundreds.
const MAX_COMMENTS: usize = 2000;

/// The first rows of a file that are not blank, as one syntax splits them.
pub(crate) struct Sample {
    pub syntax: Syntax,
    pub rows: Vec<Row>,
}

#[derive(Clone)]
pub(crate) struct Row {
    pub line: u64,
    pub raw: Vec<u8>,
    pub cells: Vec<String>,
    /// For the last row of a [merged header](merged_header), whose `cells` are joined names: its cells as they were.
    pub own_names: Option<Vec<String>>,
    /// Such a row is usually a comment, but may be the header, or data.
    pub starts_with_hash: bool,
}

impl Row {
    /// The cell in a column, which is empty beyond the row's end.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// How many cells are not empty.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

impl Sample {
    /// One sample for each syntax.
    pub fn all(head: &[u8], syntaxes: Vec<Syntax>, dialect: &Dialect, limits: Limits) -> Result<Vec<Self>, ReadError> {
        syntaxes.into_iter().map(|syntax| Self::new(head, syntax, dialect, limits)).collect()
    }

    fn new(head: &[u8], syntax: Syntax, dialect: &Dialect, limits: Limits) -> Result<Self, ReadError> {
        let mut records = syntax.records(LookaheadBuffer::over(head, limits.row_bytes), None, limits)?;
        let mut rows = Vec::new();
        let mut rows_without_hash = 0;
        let max_rows = if dialect.header == Some(true) { MAX_ROWS_WITH_HEADER } else { MAX_ROWS };
        while rows_without_hash < max_rows && rows.len() < MAX_COMMENTS {
            let record = match records.next(&|_, _| false) {
                Ok(Some(record)) => record,
                Err(error) if rows.is_empty() => return Err(error),
                // The head may end in the middle of a record. The survey will find any real error further on.
                _ => break,
            };
            let is_comment = dialect.comment.as_ref().is_some_and(|mark| record.raw.starts_with(mark.as_bytes()));
            if !is_comment && (record.filled().next().is_some() || record.flaw.is_some()) {
                let cells: Vec<_> =
                    record.cells.iter().map(|cell| excerpt(cell.shown(record.raw).as_bytes())).collect();
                let starts_with_hash = cells.first().is_some_and(|first| first.starts_with('#'));
                rows_without_hash += usize::from(!starts_with_hash);
                rows.push(Row {
                    line: record.line,
                    raw: record.raw.to_vec(),
                    cells,
                    own_names: None,
                    starts_with_hash,
                });
            }
        }
        if has_row_names(&rows) {
            rows[0].cells.insert(0, String::new());
        }
        if dialect.header != Some(false) && dialect.header_rows.is_none() {
            merged_header::join(&mut rows);
        }
        Ok(Self { syntax, rows })
    }
}

/// Whether each row starts with a unique name whose column the header leaves out, as R writes them: `"x","y"` above
/// `"a",1,2`. Rows that all have a comma too many look the same, so the file must also be tab-separated, or start every
/// line with a quote as R does.
fn has_row_names(rows: &[Row]) -> bool {
    let [header, rest @ ..] = rows else { return false };
    let names: HashSet<_> = rest.iter().map(|row| row.cells.first()).collect();
    rest.len() >= 2
        && names.len() == rest.len()
        && rest.iter().all(|row| row.cells.len() == header.cells.len() + 1)
        && rest.iter().any(|row| row.cells.last().is_some_and(|cell| !cell.is_empty()))
        && header.cells.len() > 1
        && (rows.iter().all(|row| row.raw.starts_with(b"\"")) || header.raw.contains(&b'\t'))
}
