//! Comparing two copies of a stream's rows without holding either.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};

use arrow::array::RecordBatch;
use arrow::row::{RowConverter, SortField};
use tidemark_schema::{Table, columns};
use tidemark_types::{View, conform};
use tidemark_workers::Failure;

use crate::integer;
use crate::ledger::Differences;

/// How closely a difference is located.
const OFFSETS_PER_BLOCK: i64 = 1000;

/// For each block of a partition: how many rows, and the sum of their hashes, which does not depend on their order.
#[derive(Default)]
pub(crate) struct Checksums(BTreeMap<(i64, i64), (u64, u64)>);

impl Checksums {
    /// Counts in the rows whose partition and offset are `wanted`.
    pub fn add(&mut self, table: &Table, rows: &RecordBatch, wanted: impl Fn(i64, i64) -> bool) -> Result<(), Failure> {
        let rows = conform(rows, &table.schema())?;
        let (partitions, offsets) = (View::named(&rows, columns::PARTITION)?, View::named(&rows, columns::OFFSET)?);
        let converter =
            RowConverter::new(table.columns.iter().map(|column| SortField::new(column.ty.arrow())).collect())?;
        for (row, bytes) in converter.convert_columns(rows.columns())?.iter().enumerate() {
            let (partition, offset) = (integer(partitions, row), integer(offsets, row));
            if wanted(partition, offset) {
                let mut hasher = DefaultHasher::new();
                hasher.write(bytes.data());
                let (count, sum) = self.0.entry((partition, offset / OFFSETS_PER_BLOCK)).or_default();
                (*count, *sum) = (*count + 1, sum.wrapping_add(hasher.finish()));
            }
        }
        Ok(())
    }

    pub fn rows(&self) -> u64 {
        self.0.values().map(|(count, _)| count).sum()
    }

    /// `self` is of the lake, and `other` of the place named.
    pub fn compare(&self, other: &Self, place: &str, differences: &mut Differences) {
        for block @ (partition, number) in self.0.keys().chain(other.0.keys()).collect::<BTreeSet<_>>() {
            let [lake, theirs] = [self, other].map(|sums| sums.0.get(block).copied().unwrap_or_default());
            let first = number * OFFSETS_PER_BLOCK;
            let at = format_args!("partition {partition}, offsets {first} to {}", first + OFFSETS_PER_BLOCK - 1);
            if lake.0 != theirs.0 {
                differences.add(format_args!("{at}: {} rows in the lake, {} in {place}", lake.0, theirs.0));
            } else if lake.1 != theirs.1 {
                differences.add(format_args!("{at}: the lake and {place} have different values"));
            }
        }
    }
}
