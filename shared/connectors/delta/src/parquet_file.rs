//! Splits rows by partition, encodes them as Parquet files, and decodes those files.

use std::collections::BTreeMap;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::TimestampMicrosecondType;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use tidemark_schema::{Table, columns};
use tidemark_types::{Timestamp, upgrade};

use crate::LakeError;

const ROWS_PER_GROUP: usize = 1 << 18;
/// A row group is in memory while it is written.
const BYTES_PER_GROUP: usize = 32 << 20;
const ROWS_PER_BATCH: usize = 1 << 13;

/// Splits rows, or keys, by the value of their partition folder.
pub(crate) fn by_partition(table: &Table, rows: &[RecordBatch]) -> Result<BTreeMap<String, RecordBatch>, LakeError> {
    let Some(first) = rows.first() else { return Ok(BTreeMap::new()) };
    let rows = concat_batches(first.schema_ref(), rows)?;
    let Some(partitioning) = &table.partitioning else {
        if rows.num_rows() == 0 {
            return Ok(BTreeMap::new());
        }
        return Ok(BTreeMap::from([(String::new(), rows)]));
    };
    let time_column = rows.schema_ref().index_of(partitioning.of)?;
    let times = rows.column(time_column).as_primitive::<TimestampMicrosecondType>();
    // Formatting a label is slow, so rows are first grouped by grain: a span of time that never straddles two folders.
    let mut rows_by_grain = BTreeMap::<_, Vec<u64>>::new();
    for (row, &time) in (0..).zip(times.values()) {
        let grain = Timestamp::from_micros(time).floor(partitioning.grain());
        rows_by_grain.entry(grain).or_default().push(row);
    }
    let mut partitions = BTreeMap::<_, Vec<u64>>::new();
    for (grain, indices) in rows_by_grain {
        partitions.entry(partitioning.label(grain)).or_default().extend(indices);
    }
    // The usual case needs no copy of the rows.
    if partitions.len() == 1 {
        return Ok(partitions.into_keys().zip([rows]).collect());
    }
    partitions
        .into_iter()
        .map(|(label, mut indices)| {
            // In a file, rows keep the order of their offsets.
            indices.sort_unstable();
            Ok((label, take_record_batch(&rows, &UInt64Array::from(indices))?))
        })
        .collect()
}

/// The Parquet settings for a file of about `rows` rows, with Bloom filters on the table's key.
pub(crate) fn writer_properties(table: &Table, rows: usize) -> WriterProperties {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_dictionary_enabled(true)
        .set_statistics_enabled(EnabledStatistics::Page)
        .set_max_row_group_bytes(Some(BYTES_PER_GROUP))
        .set_max_row_group_row_count(Some(ROWS_PER_GROUP));
    for column in table.key.iter().filter(|column| *column != columns::WINDOW_START) {
        // Sized for the rows there are; the default would allocate a megabyte for each small file.
        let max_distinct = rows.clamp(1, ROWS_PER_GROUP) as u64;
        properties = properties.set_column_bloom_filter_max_ndv(column.as_str().into(), max_distinct);
    }
    properties.build()
}

pub(crate) fn encode(table: &Table, rows: &RecordBatch) -> Result<Bytes, LakeError> {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(writer_properties(table, rows.num_rows())))?;
    writer.write(rows)?;
    Ok(writer.into_inner()?.into())
}

pub(crate) fn decode(
    table: &Table,
    file: Bytes,
) -> Result<impl Iterator<Item = Result<RecordBatch, LakeError>> + use<>, LakeError> {
    let schema = table.schema();
    let reader = ParquetRecordBatchReaderBuilder::try_new(file)?.with_batch_size(ROWS_PER_BATCH).build()?;
    Ok(reader.map(move |rows| Ok(upgrade(&rows?, &schema)?)))
}
