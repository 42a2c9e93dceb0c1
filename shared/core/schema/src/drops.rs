//! The rows that a table has been rid of. They are still in its topic, so whoever reads that must leave them out.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::TimestampMicrosecondType;
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};
use tidemark_types::{Span, Timestamp};

use crate::{Interval, Table};

const MAX_EVENT_TIMES: usize = 100;

/// Kept in the table's Delta log. Postgres and Kafka get copies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drops {
    /// `retain` has taken every partition before this one.
    pub horizon: Option<String>,
    /// The last drop of each partition, which includes those before it.
    pub partitions: BTreeMap<String, Dropped>,
    /// For a stream: the event times of all those rows lie in these, which are in order and apart.
    pub event_times: Vec<Interval>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dropped {
    pub at: Timestamp,
    pub by: DroppedBy,
    pub rows: i64,
    /// Rows that arrive later, and windows that begin later, are not part of it.
    pub through: Timestamp,
    /// Nor are rows from these offsets on, one for each partition of the topic. Empty where a row can be sent again
    /// under a new offset, as a window's is.
    pub offsets: Vec<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DroppedBy {
    Command,
    /// Somebody removed the partition's folder.
    Folder,
}

/// Tells the rows that [`Drops`] are about from the others.
pub struct DeleteFilter<'a> {
    column: &'static str,
    /// Times of that column, in order, each with its offsets.
    stretches: Vec<(Interval, &'a [i64])>,
}

impl Drops {
    pub fn is_empty(&self) -> bool {
        self.horizon.is_none() && self.partitions.is_empty()
    }

    pub fn has_expired(&self, partition: &str) -> bool {
        self.horizon.as_deref().is_some_and(|horizon| partition < horizon)
    }

    /// Whether both leave out the same rows of a partition.
    pub fn agree_on(&self, other: &Self, partition: &str) -> bool {
        self.has_expired(partition) == other.has_expired(partition)
            && self.partitions.get(partition) == other.partitions.get(partition)
    }

    /// The drops that `before` does not have.
    pub fn since<'a>(&'a self, before: &'a Self) -> impl Iterator<Item = (&'a String, &'a Dropped)> {
        self.partitions.iter().filter(|(partition, dropped)| before.partitions.get(*partition) != Some(dropped))
    }

    pub fn add(&mut self, partition: &str, mut dropped: Dropped) {
        if let Some(earlier) = self.partitions.get(partition) {
            dropped.through = dropped.through.max(earlier.through);
            dropped.offsets.iter_mut().zip(&earlier.offsets).for_each(|(own, theirs)| *own = *theirs.max(own));
        }
        self.partitions.insert(partition.to_owned(), dropped);
    }

    pub fn expire_before(&mut self, horizon: &str) {
        self.horizon = self.horizon.take().max(Some(horizon.to_owned()));
        self.partitions.retain(|partition, _| partition.as_str() >= horizon);
    }

    pub fn add_event_times(&mut self, times: Interval) {
        let (touched, mut apart): (Vec<_>, _) = self.event_times.iter().partition(|known| known.overlaps(times));
        apart.push(touched.into_iter().fold(times, Interval::hull));
        apart.sort_by_key(|times| times.start);
        if apart.len() > MAX_EVENT_TIMES {
            let oldest = apart.remove(0);
            apart[0] = apart[0].hull(oldest);
        }
        self.event_times = apart;
    }

    /// Whether somebody has dropped the rows of a load. One whose rows have only expired still counts as loaded.
    pub fn undoes_load(&self, stream: &Table, arrived: Timestamp) -> bool {
        let dropped = stream.partitioning.as_ref().and_then(|folders| self.partitions.get(&folders.label(arrived)));
        dropped.is_some_and(|dropped| arrived <= dropped.through)
    }

    pub fn delete_filter(&self, table: &Table) -> DeleteFilter<'_> {
        let Some(folders) = &table.partitioning else { return DeleteFilter { column: "", stretches: Vec::new() } };
        let horizon = self.horizon.as_deref().and_then(|horizon| folders.interval(horizon));
        let expired = horizon.map(|first| (Interval { start: Timestamp::MIN, end: first.start }, &[][..]));
        let dropped = self.partitions.iter().filter(|(partition, _)| !self.has_expired(partition));
        let dropped = dropped.filter_map(|(partition, Dropped { through, offsets, .. })| {
            let Interval { start, end } = folders.interval(partition)?;
            Some((Interval { start, end: end.min(*through + Span::TICK) }, offsets.as_slice()))
        });
        DeleteFilter { column: folders.of, stretches: expired.into_iter().chain(dropped).collect() }
    }
}

impl DeleteFilter<'_> {
    pub fn is_empty(&self) -> bool {
        self.stretches.is_empty()
    }

    /// Whether a row with this arrival, or a window with this start, is gone if its offset does not say otherwise.
    pub fn catches(&self, time: Timestamp) -> bool {
        self.offsets_at(time).is_some()
    }

    /// For each row, whether it stays. `offsets` are those of the rows in that partition of the table's topic.
    pub fn passes(&self, rows: &RecordBatch, partition: i32, offsets: &[i64]) -> Result<Vec<bool>, ArrowError> {
        let passes = |(time, offset): (Timestamp, &i64)| {
            self.offsets_at(time).is_none_or(|ends| ends.get(partition as usize).is_some_and(|end| offset >= end))
        };
        Ok(self.times(rows)?.zip(offsets).map(passes).collect())
    }

    /// For a table whose drops have no offsets.
    pub fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        if self.is_empty() {
            return Ok(rows.clone());
        }
        filter_record_batch(rows, &self.times(rows)?.map(|time| Some(!self.catches(time))).collect::<BooleanArray>())
    }

    fn times<'r>(&self, rows: &'r RecordBatch) -> Result<impl Iterator<Item = Timestamp> + use<'r>, ArrowError> {
        let times = rows.column(rows.schema_ref().index_of(self.column)?).as_primitive::<TimestampMicrosecondType>();
        Ok(times.values().iter().copied().map(Timestamp::from_micros))
    }

    fn offsets_at(&self, time: Timestamp) -> Option<&[i64]> {
        let begun = self.stretches.partition_point(|(times, _)| times.start <= time);
        self.stretches[..begun].last().filter(|(times, _)| time < times.end).map(|(_, offsets)| *offsets)
    }
}
