//! Takes rows a batch at a time, and gives one staged Parquet file with its statistics.

use std::sync::Arc;

use arrow::array::RecordBatch;
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use parquet::arrow::AsyncArrowWriter;
use tidemark_schema::Table;

use crate::key_range::KeyRange;
use crate::stats::StatsCollector;
use crate::transfer::upload;
use crate::{LakeError, StagedFile, layout, parquet_file};

pub(crate) struct StagingWriter<'a> {
    id: String,
    parquet: AsyncArrowWriter<BufWriter>,
    stats: StatsCollector<'a>,
}

impl<'a> StagingWriter<'a> {
    /// `rows` is an estimate of how many will be written. It only sizes the Bloom filters of the table's key.
    pub fn new(
        table: &'a Table,
        store: &Arc<dyn ObjectStore>,
        id: String,
        rows: usize,
        key_range: Option<KeyRange>,
    ) -> Result<Self, LakeError> {
        let upload = upload(store, layout::staged(&id));
        let parquet =
            AsyncArrowWriter::try_new(upload, table.schema(), Some(parquet_file::writer_properties(table, rows)))?;
        Ok(Self { id, parquet, stats: StatsCollector::new(&table.columns, key_range) })
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<(), LakeError> {
        self.stats.add(rows)?;
        Ok(self.parquet.write(rows).await?)
    }

    pub fn rows(&self) -> i64 {
        self.stats.rows()
    }

    pub fn bytes(&self) -> usize {
        self.parquet.bytes_written()
    }

    /// Makes the file durable. `None` if it has no rows.
    pub async fn finish(mut self, partition: String) -> Result<Option<StagedFile>, LakeError> {
        if self.rows() == 0 {
            return Ok(None);
        }
        self.parquet.finish().await?;
        Ok(Some(StagedFile { partition, bytes: self.bytes() as i64, stats: self.stats.finish(), id: self.id }))
    }
}
