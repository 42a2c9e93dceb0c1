//! Takes a Parquet file and gives its rows as Arrow batches.

use std::io::{BufReader, Read};

use arrow::datatypes::{DataType, Schema, TimeUnit};
use bytes::Bytes;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type::INT96;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::pipe::DecodeError;
use crate::{Input, Limits, Refusal};

/// Small, to bound a batch's memory: with dictionary encoding, a tiny file can repeat a huge value in every row.
const ROWS_PER_BATCH: usize = 128;

/// Reads the file's metadata. Spark and Hive store instants as INT96, which names no zone and means UTC.
pub(super) fn open(file: Input) -> Result<ParquetRecordBatchReaderBuilder<Input>, ParquetError> {
    let mut metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
    let columns = metadata.parquet_schema().root_schema().get_fields();
    let is_instant: Vec<_> =
        columns.iter().map(|column| column.is_primitive() && column.get_physical_type() == INT96).collect();
    if is_instant.contains(&true) {
        let instant = DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into()));
        let fields = metadata.schema().fields().iter().zip(is_instant).map(|(field, is_instant)| {
            let data_type = if is_instant { &instant } else { field.data_type() };
            field.as_ref().clone().with_data_type(data_type.clone())
        });
        let options = ArrowReaderOptions::new().with_schema(Schema::new(fields.collect::<Vec<_>>()).into());
        metadata = ArrowReaderMetadata::try_new(metadata.metadata().clone(), options)?;
    }
    Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata))
}

pub(super) fn batches(file: Input, limits: Limits) -> Result<ParquetRecordBatchReader, DecodeError> {
    let reader = open(file)?;
    if reader.parquet_schema().num_columns() > limits.columns {
        return Err(Refusal::TooManyColumns { line: 1, limit: limits.columns }.into());
    }
    let unpacked = reader.metadata().row_groups().iter().map(|group| i128::from(group.total_byte_size()));
    if unpacked.sum::<i128>() > limits.unpacked_bytes.into() {
        return Err(Refusal::TooLarge { limit: limits.unpacked_bytes }.into());
    }
    Ok(reader.with_batch_size(ROWS_PER_BATCH).build()?)
}

impl Length for Input {
    fn len(&self) -> u64 {
        self.size()
    }
}

impl ChunkReader for Input {
    type T = BufReader<Self>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::new(self.at(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let mut bytes = Vec::new();
        match self.at(start).take(length as u64).read_to_end(&mut bytes)? {
            read if read == length => Ok(bytes.into()),
            _ => Err(ParquetError::EOF("a page reaches past the end".to_owned())),
        }
    }
}
