//! Takes the rejects to replay and gives them as temporary files of JSON Lines, which are loaded like any other file.
//!
//! Each file must fit in one *chunk* of the file reader, for two reasons. Ingest commits a chunk in one transaction, so
//! the file is then loaded wholly or not at all. And `outdated::find` reads only the first chunk.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use serde_json::value::to_raw_value;
use tidemark_files::Input;
use tidemark_schema::{Receipt, columns};

use crate::export::Cells;
use crate::{Reject, Result};

/// This and [`MAX_BYTES`] must stay below the limits of a [`Chunk`](tidemark_files::Chunk).
const MAX_ROWS: usize = 30_000;
const MAX_BYTES: usize = 6 << 20;

/// Rows as JSON Lines, as many as go in one transaction.
pub(crate) struct ReplayBatch {
    file: File,
    bytes: usize,
    /// For each row, its line in the file that it first came in, or 0 if that is not known.
    original_lines: Vec<u64>,
}

impl ReplayBatch {
    /// Appends a reject's `cells` as a row to the last of `batches`. If that is full, starts a new batch in the folder
    /// `scratch`.
    pub fn append_to(batches: &mut Vec<Self>, reject: &Reject<'_>, mut cells: Cells, scratch: &Path) -> Result<()> {
        let file_name = Some(reject.file_name).filter(|name| !name.is_empty());
        cells.insert(columns::REPLAY_OF.to_owned(), to_raw_value(reject.id)?);
        cells.insert(columns::FILE_NAME.to_owned(), to_raw_value(&file_name)?);
        let row = serde_json::to_string(&cells)? + "\n";
        let mut batch = match batches.pop_if(|last| last.original_lines.len() < MAX_ROWS && last.bytes < MAX_BYTES) {
            Some(last) => last,
            None => Self { file: tempfile::tempfile_in(scratch)?, bytes: 0, original_lines: Vec::new() },
        };
        batch.file.write_all(row.as_bytes())?;
        batch.bytes += row.len();
        batch.original_lines.push(reject.line.parse().unwrap_or(0));
        batches.push(batch);
        Ok(())
    }

    pub fn input(&self) -> Result<Input> {
        Ok(Input::of_file(self.file.try_clone()?)?)
    }

    /// Replaces the line numbers in a receipt with those of the original file, as a batch's own mean nothing to a user.
    pub fn restore_lines(&self, receipt: &mut Receipt) {
        for error in &mut receipt.errors {
            // Lines count from 1.
            if let Some(index) = (error.line as usize).checked_sub(1)
                && let Some(original_line) = self.original_lines.get(index)
            {
                error.line = *original_line;
            }
        }
    }
}
