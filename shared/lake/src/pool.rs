//! The memory of one query.

use std::fmt;

use datafusion::error::Result;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

/// The part of the limit that each operator can count on.
const FLOOR: usize = 16;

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
        let is_modest = reservation.size() + additional <= self.limit / FLOOR && self.reserved() < self.limit / 2 * 3;
        if is_modest {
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
