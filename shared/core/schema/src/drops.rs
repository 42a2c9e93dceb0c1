//! Records which rows have been dropped from a table or have expired, and builds the filter that removes them. The rows
//! are still in the table's topic, so every reader of the topic must leave them out.
//!
//! A *partition* here is a folder of the lake, named by a label like `2025-05-13`, unless it is said to be the topic's.
//! Labels sort in the order of time.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::TimestampMicrosecondType;
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};
use tidemark_types::{Span, Timestamp};

use crate::{Interval, Table};

/// Beyond this many intervals in [`Drops::event_times`], the two oldest are merged.
const MAX_EVENT_TIMES: usize = 100;

/// The dropped and expired partitions of a table. Kept in the table's Delta log; Postgres and Kafka get copies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drops {
    /// Every partition before this one has expired under `retain`.
    pub horizon: Option<String>,
    /// The last drop of each partition, which covers its earlier drops.
    pub partitions: BTreeMap<String, Dropped>,
    /// For a stream: sorted, disjoint intervals that cover the event times of all the removed rows.
    pub event_times: Vec<Interval>,
}

/// One drop of one lake partition. It removes what the partition held then, and spares what comes later: a row of the
/// partition is removed if its time is at most `through`, unless its offset has reached the entry in `offsets`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dropped {
    pub at: Timestamp,
    pub by: DroppedBy,
    pub rows: i64,
    /// Rows that arrive after this time, and windows that begin after it, are not dropped.
    pub through: Timestamp,
    /// For each partition of the topic, the first offset that is not dropped. Empty where a row can be sent again under
    /// a new offset, as a window's is.
    pub offsets: Vec<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DroppedBy {
    Command,
    /// Somebody removed the partition's folder.
    Folder,
}

/// Separates the rows that [`Drops`] removes from the rows that stay.
pub struct DeleteFilter<'a> {
    /// The timestamp column that decides a row's lake partition.
    column: &'static str,
    /// The removed ranges of `column`, in order, each with its [`Dropped::offsets`].
    ranges: Vec<(Interval, &'a [i64])>,
}

impl Drops {
    pub fn is_empty(&self) -> bool {
        self.horizon.is_none() && self.partitions.is_empty()
    }

    pub fn has_expired(&self, partition: &str) -> bool {
        self.horizon.as_deref().is_some_and(|horizon| partition < horizon)
    }

    /// Whether `self` and `other` leave out the same rows of a partition.
    pub fn agree_on(&self, other: &Self, partition: &str) -> bool {
        self.has_expired(partition) == other.has_expired(partition)
            && self.partitions.get(partition) == other.partitions.get(partition)
    }

    /// The drops that `before` does not have.
    pub fn since<'a>(&'a self, before: &'a Self) -> impl Iterator<Item = (&'a String, &'a Dropped)> {
        self.partitions.iter().filter(|(partition, dropped)| before.partitions.get(*partition) != Some(dropped))
    }

    /// Records a drop. If the partition was dropped before, the new record also covers the rows of the earlier drop.
    pub fn add(&mut self, partition: &str, mut dropped: Dropped) {
        if let Some(earlier) = self.partitions.get(partition) {
            dropped.through = dropped.through.max(earlier.through);
            for (offset, earlier_offset) in dropped.offsets.iter_mut().zip(&earlier.offsets) {
                *offset = (*offset).max(*earlier_offset);
            }
        }
        self.partitions.insert(partition.to_owned(), dropped);
    }

    pub fn expire_before(&mut self, horizon: &str) {
        self.horizon = self.horizon.take().max(Some(horizon.to_owned()));
        self.partitions.retain(|partition, _| partition.as_str() >= horizon);
    }

    pub fn add_event_times(&mut self, times: Interval) {
        let (overlapping, mut disjoint): (Vec<_>, _) = self.event_times.iter().partition(|other| other.overlaps(times));
        disjoint.push(overlapping.into_iter().fold(times, Interval::hull));
        disjoint.sort_by_key(|times| times.start);
        if disjoint.len() > MAX_EVENT_TIMES {
            let oldest = disjoint.remove(0);
            disjoint[0] = disjoint[0].hull(oldest);
        }
        self.event_times = disjoint;
    }

    /// Whether somebody has dropped the rows of the load that reached `stream` at `arrived`, so that its file may be
    /// loaded again. A load whose rows only expired still counts as loaded.
    pub fn undoes_load(&self, stream: &Table, arrived: Timestamp) -> bool {
        let Some(partitioning) = &stream.partitioning else { return false };
        let dropped = self.partitions.get(&partitioning.label(arrived));
        dropped.is_some_and(|dropped| arrived <= dropped.through)
    }

    pub fn delete_filter(&self, table: &Table) -> DeleteFilter<'_> {
        let Some(partitioning) = &table.partitioning else { return DeleteFilter { column: "", ranges: Vec::new() } };
        let horizon = self.horizon.as_deref().and_then(|horizon| partitioning.interval(horizon));
        let expired = horizon.map(|first| (Interval { start: Timestamp::MIN, end: first.start }, &[][..]));
        let dropped = self.partitions.iter().filter(|(partition, _)| !self.has_expired(partition));
        let dropped = dropped.filter_map(|(partition, Dropped { through, offsets, .. })| {
            let Interval { start, end } = partitioning.interval(partition)?;
            Some((Interval { start, end: end.min(*through + Span::TICK) }, offsets.as_slice()))
        });
        DeleteFilter { column: partitioning.of, ranges: expired.into_iter().chain(dropped).collect() }
    }
}

impl DeleteFilter<'_> {
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Whether `time`, a row's arrival or a window's start, lies in a removed range. This ignores offsets, by which
    /// [`passes`](Self::passes) can still spare such a row.
    pub fn removes(&self, time: Timestamp) -> bool {
        self.offsets_at(time).is_some()
    }

    /// For each row, whether it stays. `offsets` are those of the rows in `partition` of the table's topic.
    pub fn passes(&self, rows: &RecordBatch, partition: i32, offsets: &[i64]) -> Result<Vec<bool>, ArrowError> {
        let passes = |(time, offset): (Timestamp, &i64)| match self.offsets_at(time) {
            Some(first_kept) => first_kept.get(partition as usize).is_some_and(|first| offset >= first),
            None => true,
        };
        Ok(self.times(rows)?.zip(offsets).map(passes).collect())
    }

    /// Returns the rows that stay. Only for a table whose drops have no offsets.
    pub fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        if self.is_empty() {
            return Ok(rows.clone());
        }
        let kept: BooleanArray = self.times(rows)?.map(|time| Some(!self.removes(time))).collect();
        filter_record_batch(rows, &kept)
    }

    fn times<'r>(&self, rows: &'r RecordBatch) -> Result<impl Iterator<Item = Timestamp> + use<'r>, ArrowError> {
        let index = rows.schema_ref().index_of(self.column)?;
        let times = rows.column(index).as_primitive::<TimestampMicrosecondType>();
        Ok(times.values().iter().copied().map(Timestamp::from_micros))
    }

    /// The offsets of the removed range that contains `time`, if there is such a range.
    fn offsets_at(&self, time: Timestamp) -> Option<&[i64]> {
        let begun = self.ranges.partition_point(|(times, _)| times.start <= time);
        let (times, offsets) = self.ranges[..begun].last()?;
        (time < times.end).then_some(*offsets)
    }
}
