//! The second pass over a file: takes the surveyed rows and gives chunks, on the caller's thread or ahead of it.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use serde::Deserialize;
use tidemark_schema::LoadSource;

use crate::chunk::{Lineage, RawChunk, named_cells};
use crate::record::Record;
use crate::rows::{LineKind, Rows};
use crate::{Chunk, Enrichment, Load, ReadError, file_date};

/// Reads the rows of a [surveyed](crate::Survey) file.
pub struct Reader {
    rows: Rows,
    /// How many rows are still to be read. Whatever follows them is footnotes.
    rows_left: u64,
    enrichment: Enrichment,
}

/// The chunks of a file that is [read ahead](Reader::read_ahead). Dropping it ends the threads.
pub struct Chunks(mpsc::Receiver<JoinHandle<Result<Chunk, ReadError>>>);

/// A cell as its file has it.
pub struct RawCell<'a> {
    pub text: &'a str,
    /// Whether the file has it as a number, and not as text.
    pub is_native: bool,
}

/// What a replayed row says of the reject that it was.
#[derive(Default, Deserialize)]
struct Replayed {
    _replay_of: Option<String>,
    _file_name: Option<String>,
}

impl Chunks {
    /// Waits for the next chunk. There is always a first chunk, and none after the chunk with the last row.
    pub fn next_chunk(&mut self) -> Result<Chunk, ReadError> {
        let reading = self.0.recv().map_err(|_| std::io::Error::other("reading it has ended early"))?;
        reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Reader {
    pub(crate) fn new(rows: Rows, rows_left: u64, enrichment: Enrichment) -> Self {
        Self { rows, rows_left, enrichment }
    }

    /// Passes over rows that an earlier attempt at the same load has stored.
    pub fn skip(&mut self, rows: u64) -> Result<(), ReadError> {
        (0..rows).try_for_each(|_| self.next_row(|_| Ok(())).map(drop))
    }

    /// The next rows. Past the end of the file, the chunk is empty.
    pub fn next_chunk(&mut self, load: &Load) -> Result<Chunk, ReadError> {
        Ok(self.next_raw_chunk(load)?.read(load, &self.enrichment)?)
    }

    /// Reads the rest of the file on other threads. One thread splits it into chunks, and each chunk is parsed on a
    /// thread of its own. At most `ahead` + 1 chunks are ahead of the caller.
    pub fn read_ahead(mut self, load: &Load, ahead: usize) -> Chunks {
        let load = Arc::new(load.clone());
        let (sender, queue) = mpsc::sync_channel(ahead);
        thread::spawn(move || {
            loop {
                let raw_chunk = self.next_raw_chunk(&load);
                let load = Arc::clone(&load);
                let enrichment = self.enrichment.clone();
                let is_last = raw_chunk.is_err() || self.rows_left == 0;
                let reading =
                    thread::spawn(move || -> Result<Chunk, ReadError> { Ok(raw_chunk?.read(&load, &enrichment)?) });
                if sender.send(reading).is_err() || is_last {
                    break;
                }
            }
        });
        Chunks(queue)
    }

    fn next_raw_chunk(&mut self, load: &Load) -> Result<RawChunk, ReadError> {
        let stream = Arc::clone(&self.rows.stream);
        let plan = Arc::clone(&self.rows.plan);
        let mut chunk = RawChunk::new(&stream);
        let file_name = load.origin.file_name.as_deref();
        let file_date =
            [file_name, plan.text.part.member.as_deref()].into_iter().find_map(|name| file_date::of(name?, &stream));
        chunk.begin(Some(&plan), Lineage { file_name: load.origin.file_name.clone(), file_date, replay_of: None });
        while !chunk.is_full() {
            let pushed = self.next_row(|record| {
                if load.origin.source == LoadSource::Replay {
                    let Replayed { _replay_of: replay_of, _file_name: file_name } =
                        serde_json::from_slice(record.raw).unwrap_or_default();
                    let file_date = file_name.as_deref().and_then(|name| file_date::of(name, &stream));
                    chunk.begin(Some(&plan), Lineage { file_name, file_date, replay_of });
                }
                chunk.push(&plan, record, record.line);
                Ok(())
            });
            if pushed?.is_none() {
                break;
            }
        }
        Ok(chunk)
    }

    /// Calls `visit` with each field's index and unparsed cell in the next row, from which `init` guesses the types.
    /// The stream's fields must all be text, since a value that was cast from Parquet or Avro has no text.
    ///
    /// Returns false at the end of the file. For a broken row, `visit` is not called.
    pub fn next_cells(&mut self, mut visit: impl FnMut(usize, RawCell<'_>)) -> Result<bool, ReadError> {
        let plan = Arc::clone(&self.rows.plan);
        let visited = self.next_row(|record| {
            if !plan.is_sound(record) {
                return Ok(());
            }
            for (field, cell) in plan.layout.cells.iter().enumerate() {
                let cell = cell.and_then(|cell| record.cells.get(cell)).cloned().unwrap_or_default();
                visit(field, RawCell { text: &cell.shown(record.raw), is_native: cell.is_number() });
            }
            Ok(())
        });
        Ok(visited?.is_some())
    }

    /// The next row's line, and its cells in the form of a reject's `cells`. The cells are `None` if the row is broken.
    pub fn next_row_as_json(&mut self) -> Result<Option<(u64, Option<String>)>, ReadError> {
        let stream = Arc::clone(&self.rows.stream);
        let plan = Arc::clone(&self.rows.plan);
        self.next_row(|record| {
            let cells = if plan.is_sound(record) { named_cells(&stream, &plan, record) } else { None };
            Ok((record.line, cells))
        })
    }

    /// Calls `take` with the next row, passing over headers, comments and blank lines. `None` after the last row.
    pub(crate) fn next_row<T>(
        &mut self,
        mut take: impl FnMut(&Record<'_>) -> Result<T, ReadError>,
    ) -> Result<Option<T>, ReadError> {
        while self.rows_left > 0 {
            let visited = self.rows.visit_next(|kind, record| match kind {
                LineKind::Row => {
                    self.rows_left -= 1;
                    take(record).map(Some)
                }
                LineKind::HeaderOrBlank | LineKind::Skipped => Ok(None),
            })?;
            let taken = visited.ok_or_else(|| std::io::Error::other("it has changed while it was being read"))?;
            if taken.is_some() {
                return Ok(taken);
            }
        }
        Ok(None)
    }
}
