//! The memory pool of one query: takes its limit, and grants or refuses what its operators ask for.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::error::Result;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

/// Each operator can count on the limit divided by this.
const GUARANTEE_DIVISOR: usize = 16;
/// The divisor for an operator's first request, which is for one batch.
const FIRST_GUARANTEE_DIVISOR: usize = 4;
/// Once this multiple of the limit is reserved, even those guaranteed requests are refused.
const MAX_OVERCOMMIT: usize = 3;

/// DataFusion's fair pool lets the merges of spilled files take all the free memory. A sort then fails when it asks for
/// one batch, or for the room to merge what it holds before spilling it. So this pool guarantees each operator the
/// least that it can work with, even beyond the limit. Real use exceeds the limit by less than the accounts do, because
/// a sort and its merge both reserve memory for the same batches.
#[derive(Debug)]
pub(crate) struct QueryMemoryPool {
    /// Keeps the accounts, and decides on all requests beyond the guarantees.
    fair: FairSpillPool,
    /// In bytes.
    limit: usize,
    /// The most bytes that an operator which can spill has held, which is the largest sorted run that a merge can get.
    largest_run: AtomicUsize,
}

impl QueryMemoryPool {
    pub fn new(limit: usize) -> Self {
        Self { fair: FairSpillPool::new(limit), limit, largest_run: AtomicUsize::new(0) }
    }

    /// What a reservation may grow to, however full the pool is.
    fn guaranteed_size(&self, reservation: &MemoryReservation) -> usize {
        let name = reservation.consumer().name();
        let divisor = if reservation.size() == 0 { FIRST_GUARANTEE_DIVISOR } else { GUARANTEE_DIVISOR };
        let usual = self.limit / divisor;
        if name.starts_with("SortPreservingMergeExec") {
            // This merge holds the current batch of each partition.
            self.limit
        } else if name.starts_with("ExternalSorterMerge") {
            // This merge holds a sort's batches, and their keys once more.
            usual.max(2 * self.largest_run.load(Ordering::Relaxed))
        } else {
            usual
        }
    }
}

impl fmt::Display for QueryMemoryPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fair.fmt(f)
    }
}

impl MemoryPool for QueryMemoryPool {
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
        let size = reservation.size() + additional;
        if size <= self.guaranteed_size(reservation) && self.reserved() < self.limit.saturating_mul(MAX_OVERCOMMIT) {
            self.grow(reservation, additional);
        } else {
            self.fair.try_grow(reservation, additional)?;
        }
        if reservation.consumer().can_spill() {
            self.largest_run.fetch_max(size, Ordering::Relaxed);
        }
        Ok(())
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
    fn in_a_full_pool_operators_get_what_they_cannot_do_without_and_no_more() {
        let pool: Arc<dyn MemoryPool> = Arc::new(QueryMemoryPool::new(480));
        let register =
            |name: &str| MemoryConsumer::new(name).with_can_spill(name == "ExternalSorter[0]").register(&pool);
        let grants =
            |reservation: &MemoryReservation| (0..100).take_while(|_| reservation.try_grow(40).is_ok()).count();
        let [sort, hog, merge, last, join] =
            ["ExternalSorter[0]", "Hog", "ExternalSorterMerge[0]", "SortPreservingMergeExec[0]", "HashJoinInput[0]"]
                .map(register);
        sort.try_grow(80).unwrap();
        assert_eq!([&hog, &merge, &join, &last].map(grants), [10, 4, 1, 12]);
        let others = ["SortPreservingMergeExec[1]"; 2].map(register);
        assert_eq!(others.each_ref().map(grants), [7, 0], "three times the limit");
    }
}
