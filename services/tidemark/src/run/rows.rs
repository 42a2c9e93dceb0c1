//! A file's rows on their way from the reader into tables.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{Int64Array, RecordBatch};
use tidemark_delta::{Staged, Writer};
use tidemark_files::{Chunk, Chunks, Load, Survey};
use tidemark_plan::Stream;

const BYTES_PER_FILE: usize = 48 << 20;
/// More cannot be fed by the one thread that splits the file.
const MOST_CHUNKS_AHEAD: usize = 4;

/// Chunks whose rows have the partition that Kafka would give them, and an offset.
pub struct Placed<'a> {
    stream: Arc<Stream>,
    survey: &'a Survey,
    chunks: Chunks,
    pub next_offset: i64,
}

/// Rows on their way into files.
#[derive(Default)]
pub struct Pending {
    batches: Vec<RecordBatch>,
    pub staged: Vec<Staged>,
}

impl<'a> Placed<'a> {
    /// Goes on from where `load` stands.
    pub fn new(stream: &Arc<Stream>, survey: &'a Survey, load: &Load, next_offset: i64) -> Result<Self> {
        let mut reader = survey.reader()?;
        reader.skip(load.receipt.received)?;
        let ahead = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MOST_CHUNKS_AHEAD));
        Ok(Self { stream: Arc::clone(stream), survey, chunks: reader.read_ahead(load, ahead), next_offset })
    }

    /// Also counts the chunk into `load`.
    pub fn next(&mut self, load: &mut Load) -> Result<Chunk> {
        let (table, chunk) = (&self.stream.table, self.chunks.next_chunk()?);
        load.absorb(&chunk, self.survey);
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

impl Pending {
    pub async fn push(&mut self, rows: RecordBatch, table: &Writer, is_last: bool) -> Result<()> {
        self.batches.extend((rows.num_rows() > 0).then_some(rows));
        if is_last || self.batches.iter().map(RecordBatch::get_array_memory_size).sum::<usize>() >= BYTES_PER_FILE {
            self.staged.extend(table.stage(&std::mem::take(&mut self.batches)).await?.add);
        }
        Ok(())
    }
}
