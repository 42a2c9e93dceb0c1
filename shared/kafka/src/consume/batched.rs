use std::time::Duration;

use tidemark_codec::Rows;
use tidemark_workers::Failure;

use crate::{Advance, Handler, Rejecter};

const MAX_BUFFERED_BYTES: usize = 32 << 20;

/// A place that stores rows and offsets in one atomic step.
pub trait Destination {
    /// Takes a partition over, and returns the offset stored for it, or 0.
    fn claim(&mut self, partition: i32) -> Result<i64, Failure>;

    fn release(&mut self, _partition: i32) -> Result<(), Failure> {
        Ok(())
    }

    /// Must store nothing unless every stored offset still equals its `from`.
    fn write(&mut self, rows: Vec<Rows>, advances: &[Advance], rejecter: &Rejecter<'_>) -> Result<(), Failure>;

    /// Called often, for housekeeping.
    fn upkeep(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

/// The [`Handler`] that collects rows in memory and writes them to a [`Destination`] at each commit.
pub struct Batched<D> {
    destination: D,
    rows: Vec<Rows>,
    bytes: usize,
}

impl<D> Batched<D> {
    pub fn new(destination: D) -> Self {
        Self { destination, rows: Vec::new(), bytes: 0 }
    }
}

impl<D: Destination> Handler for Batched<D> {
    fn claim(&mut self, partition: i32) -> Result<i64, Failure> {
        self.destination.claim(partition)
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        self.rows.retain(|rows| rows.partition != partition);
        self.destination.release(partition)
    }

    fn apply(&mut self, rows: Rows) -> Result<(), Failure> {
        self.bytes += rows.batch.get_array_memory_size();
        self.rows.push(rows);
        Ok(())
    }

    fn tick(&mut self, _: &[(i32, Duration)]) -> Result<bool, Failure> {
        self.destination.upkeep().map(|()| false)
    }

    fn is_full(&self) -> bool {
        self.bytes >= MAX_BUFFERED_BYTES
    }

    fn commit(&mut self, advances: &[Advance], rejecter: &Rejecter<'_>) -> Result<(), Failure> {
        let moved: Vec<_> = advances.iter().filter(|advance| advance.to != advance.from).copied().collect();
        self.bytes = 0;
        self.destination.write(std::mem::take(&mut self.rows), &moved, rejecter)
    }
}
