//! Takes a file's rows from the reader, gives them partitions and offsets, and *stages* them: writes them as Parquet
//! files, which a later Delta commit adds to the table.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{Int64Array, RecordBatch};
use tidemark_delta::{StagedFile, Writer};
use tidemark_files::{Chunk, Chunks, Load, Survey};
use tidemark_plan::Stream;

const BYTES_PER_FILE: usize = 48 << 20;
/// The most chunks that are parsed at once. One thread cuts the file into chunks, and cannot keep more parsers busy.
const MAX_CHUNKS_AHEAD: usize = 4;

/// Reads chunks whose rows have the partition that Kafka would give them, and an offset.
pub struct ChunkReader<'a> {
    stream: Arc<Stream>,
    survey: &'a Survey,
    chunks: Chunks,
    /// The `_offset` of the next row. Under `run`, all the partitions share one count.
    pub next_offset: i64,
}

/// Buffers rows, and stages them whenever they are enough for a file.
#[derive(Default)]
pub struct RowStager {
    batches: Vec<RecordBatch>,
    pub staged: Vec<StagedFile>,
}

impl<'a> ChunkReader<'a> {
    /// Starts reading after the rows that `load` has already received.
    pub fn new(stream: &Arc<Stream>, survey: &'a Survey, load: &Load, next_offset: i64) -> Result<Self> {
        let mut reader = survey.reader()?;
        reader.skip(load.receipt.received)?;
        let ahead = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_CHUNKS_AHEAD));
        Ok(Self { stream: Arc::clone(stream), survey, chunks: reader.read_ahead(load, ahead), next_offset })
    }

    /// Returns the next chunk, and counts it in the receipt of `load`.
    pub fn next(&mut self, load: &mut Load) -> Result<Chunk> {
        let table = &self.stream.table;
        let chunk = self.chunks.next_chunk()?;
        load.add_chunk(&chunk, self.survey);
        let partitions = tidemark_formats::partitions(table, &chunk.rows)?;
        let offsets = self.next_offset..self.next_offset + partitions.len() as i64;
        self.next_offset = offsets.end;
        let partitions = Int64Array::from_iter_values(partitions.into_iter().map(i64::from));
        Ok(Chunk {
            rows: table.with_positions(&chunk.rows, partitions, Int64Array::from_iter_values(offsets))?,
            ..chunk
        })
    }
}

impl RowStager {
    /// Adds rows. With `is_last`, whatever is buffered is staged, however little it is.
    pub async fn push(&mut self, rows: RecordBatch, table: &Writer, is_last: bool) -> Result<()> {
        if rows.num_rows() > 0 {
            self.batches.push(rows);
        }
        let bytes: usize = self.batches.iter().map(RecordBatch::get_array_memory_size).sum();
        if is_last || bytes >= BYTES_PER_FILE {
            self.staged.extend(table.stage(&std::mem::take(&mut self.batches)).await?.add);
        }
        Ok(())
    }
}
