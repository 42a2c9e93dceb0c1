//! Takes two copies of a stream's rows and gives the blocks of offsets in which they differ, without holding either.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};

use arrow::array::RecordBatch;
use arrow::row::{RowConverter, SortField};
use tidemark_schema::{Table, columns};
use tidemark_types::{ColumnView, conform};
use tidemark_workers::Failure;

use crate::integer;
use crate::report::Differences;

/// How closely a difference is located.
const OFFSETS_PER_BLOCK: i64 = 1000;

/// The checksum of each block of offsets, by partition and block number.
#[derive(Default)]
pub(crate) struct Checksums(BTreeMap<(i64, i64), BlockChecksum>);

#[derive(Clone, Copy, Default)]
struct BlockChecksum {
    rows: u64,
    /// The sum of the rows' hashes, which does not depend on their order.
    hash_sum: u64,
}

impl Checksums {
    /// Adds the rows whose partition and offset are `wanted`.
    pub fn add(&mut self, table: &Table, rows: &RecordBatch, wanted: impl Fn(i64, i64) -> bool) -> Result<(), Failure> {
        let rows = conform(rows, &table.schema())?;
        let partitions = ColumnView::named(&rows, columns::PARTITION)?;
        let offsets = ColumnView::named(&rows, columns::OFFSET)?;
        let fields = table.columns.iter().map(|column| SortField::new(column.ty.arrow()));
        let converter = RowConverter::new(fields.collect())?;
        for (row, bytes) in converter.convert_columns(rows.columns())?.iter().enumerate() {
            let partition = integer(partitions, row);
            let offset = integer(offsets, row);
            if wanted(partition, offset) {
                let mut hasher = DefaultHasher::new();
                hasher.write(bytes.data());
                let block = self.0.entry((partition, offset / OFFSETS_PER_BLOCK)).or_default();
                block.rows += 1;
                block.hash_sum = block.hash_sum.wrapping_add(hasher.finish());
            }
        }
        Ok(())
    }

    pub fn rows(&self) -> u64 {
        self.0.values().map(|block| block.rows).sum()
    }

    /// Adds a difference for each block in which the lake (`self`) and `place` (`other`) disagree.
    pub fn compare(&self, other: &Self, place: &str, differences: &mut Differences) {
        for block @ (partition, number) in self.0.keys().chain(other.0.keys()).collect::<BTreeSet<_>>() {
            let [lake, theirs] = [self, other].map(|sums| sums.0.get(block).copied().unwrap_or_default());
            let first = number * OFFSETS_PER_BLOCK;
            let at = format_args!("partition {partition}, offsets {first} to {}", first + OFFSETS_PER_BLOCK - 1);
            if lake.rows != theirs.rows {
                differences.add(format_args!("{at}: {} rows in the lake, {} in {place}", lake.rows, theirs.rows));
            } else if lake.hash_sum != theirs.hash_sum {
                differences.add(format_args!("{at}: the lake and {place} have different values"));
            }
        }
    }
}
