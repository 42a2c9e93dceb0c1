//! Takes the rejects to replay and gives them as temporary files of JSON Lines, one for each transaction.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use serde_json::value::to_raw_value;
use tidemark_files::Input;
use tidemark_schema::{Receipt, columns};

use crate::export::Cells;
use crate::{Reject, Result};

/// With [`MAX_BYTES`], keeps a batch smaller than one chunk of the file reader.
const MAX_ROWS: usize = 30_000;
const MAX_BYTES: usize = 6 << 20;

/// Rows as JSON Lines, as many as go in one transaction.
pub(crate) struct ReplayBatch {
    file: File,
    bytes: usize,
    /// For each row, its line in the file that it first came in.
    lines: Vec<u64>,
}

impl ReplayBatch {
    /// Adds a row to the last of `batches`, or to a new one.
    pub fn push(batches: &mut Vec<Self>, reject: &Reject<'_>, mut cells: Cells, scratch: &Path) -> Result<()> {
        let file_name = Some(reject.file_name).filter(|name| !name.is_empty());
        cells.insert(columns::REPLAY_OF.to_owned(), to_raw_value(reject.id)?);
        cells.insert(columns::FILE_NAME.to_owned(), to_raw_value(&file_name)?);
        let row = serde_json::to_string(&cells)? + "\n";
        let mut batch = match batches.pop_if(|last| last.lines.len() < MAX_ROWS && last.bytes < MAX_BYTES) {
            Some(last) => last,
            None => Self { file: tempfile::tempfile_in(scratch)?, bytes: 0, lines: Vec::new() },
        };
        batch.file.write_all(row.as_bytes())?;
        batch.bytes += row.len();
        batch.lines.push(reject.line.parse().unwrap_or_default());
        batches.push(batch);
        Ok(())
    }

    pub fn input(&self) -> Result<Input> {
        Ok(Input::of_file(self.file.try_clone()?)?)
    }

    /// Replaces the line numbers in a receipt with those of the original file, as a batch's own mean nothing to a user.
    pub fn restore_lines(&self, receipt: &mut Receipt) {
        for error in &mut receipt.errors {
            let index = (error.line as usize).wrapping_sub(1);
            error.line = self.lines.get(index).copied().unwrap_or(error.line);
        }
    }
}
