//! The memory of one query.

use std::fmt;

use datafusion::error::Result;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

/// The part of the limit that each operator can count on.
const FLOOR: usize = 16;
/// The same for its first request, which is for one batch.
const FIRST_FLOOR: usize = 4;
/// It holds the batch at hand of each partition, and has no way to do with less.
const FINAL_MERGE: &str = "SortPreservingMergeExec";

/// DataFusion's fair pool lets the merges that come first take everything, and a sort that starts later then fails with
/// nothing to spill. Here each gets enough to go on, even if that passes the limit by up to a half.
#[derive(Debug)]
pub(crate) struct Pool {
    fair: FairSpillPool,
    limit: usize,
}

impl Pool {
    pub fn new(limit: usize) -> Self {
        Self { fair: FairSpillPool::new(limit), limit }
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fair.fmt(f)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        self.fair.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.fair.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.fair.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.fair.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.fair.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let floor = match reservation.size() {
            _ if reservation.consumer().name().starts_with(FINAL_MERGE) => self.limit,
            0 => self.limit / FIRST_FLOOR,
            _ => self.limit / FLOOR,
        };
        if reservation.size() + additional <= floor && self.reserved() < self.limit / 2 * 3 {
            self.grow(reservation, additional);
            return Ok(());
        }
        self.fair.try_grow(reservation, additional)
    }

    fn reserved(&self) -> usize {
        self.fair.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.fair.memory_limit()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn operators_that_start_when_a_sort_has_taken_everything_get_what_they_cannot_do_without() {
        let pool: Arc<dyn MemoryPool> = Arc::new(Pool::new(480));
        let sort = MemoryConsumer::new("ExternalSorter[0]").with_can_spill(true).register(&pool);
        sort.try_grow(470).unwrap();
        let merge = MemoryConsumer::new("SortPreservingMergeExec[0]").register(&pool);
        (0..4).for_each(|_| merge.try_grow(43).unwrap());
        let join = MemoryConsumer::new("HashJoinInput[0]").register(&pool);
        join.try_grow(43).unwrap();
        assert!(join.try_grow(43).is_err());
        merge.try_grow(43).unwrap();
        assert!(merge.try_grow(43).is_err(), "the limit has been passed by a half");
    }
}
