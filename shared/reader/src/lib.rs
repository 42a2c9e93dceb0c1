//! Reads a file into the rows and rejects of a stream. There is no Kafka, no async and no clock here, so every way
//! in runs the same code.
//!
//! A load takes two passes: [`Reader::survey`] finds whatever would refuse the whole file before a row is stored,
//! and [`Reader::next_chunk`] then yields the rows in pieces of bounded size.

mod chunk;
mod content;
mod error;
mod layout;
mod load;
mod reader;
mod records;
mod split;
mod text;

pub use chunk::Chunk;
pub use error::{ReadError, Refusal};
pub use load::{Load, Origin, ReadAs, Receipt, RowError, Status};
pub use reader::{Reader, Survey};

#[cfg(test)]
mod tests;
