//! A file that is staged a batch at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use parquet::arrow::AsyncArrowWriter;
use tidemark_schema::Table;

use crate::stats::Tally;
use crate::transfer::upload;
use crate::{LakeError, Staged, file, layout};

pub(crate) struct Draft<'a> {
    id: String,
    out: AsyncArrowWriter<BufWriter>,
    tally: Tally<'a>,
}

impl<'a> Draft<'a> {
    /// `rows` sizes the filters of the table's key.
    pub fn new(table: &'a Table, store: &Arc<dyn ObjectStore>, id: String, rows: usize) -> Result<Self, LakeError> {
        let upload = upload(store, layout::staged(&id));
        let out = AsyncArrowWriter::try_new(upload, table.schema(), Some(file::properties(table, rows)))?;
        Ok(Self { id, out, tally: Tally::new(&table.columns) })
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<(), LakeError> {
        self.tally.add(rows)?;
        Ok(self.out.write(rows).await?)
    }

    pub fn rows(&self) -> i64 {
        self.tally.rows()
    }

    pub fn bytes(&self) -> usize {
        self.out.bytes_written()
    }

    /// `None` if it has no rows.
    pub async fn finish(mut self, partition: String) -> Result<Option<Staged>, LakeError> {
        if self.rows() == 0 {
            return Ok(None);
        }
        self.out.finish().await?;
        Ok(Some(Staged { partition, bytes: self.bytes() as i64, stats: self.tally.finish(), id: self.id }))
    }
}
