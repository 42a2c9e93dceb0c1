//! The lake: for each table, Parquet files in partition folders under a Delta log.
//!
//! ```text
//! PIPELINE/TABLE/_delta_log/                                  which files are the table
//!                COLUMN=VALUE/part-VERSION-ID.snappy.parquet  published for the commit of that version
//!                _staging/ID                                  written, not yet published
//!                _replaced/part-VERSION-ID                    no longer in the table; kept for running queries
//! raw/PIPELINE/STREAM/DATE/LOAD/NAME                          a file as it arrived
//! ```

mod error;
mod file;
mod inspect;
mod lake;
mod layout;
mod local_store;
mod log;
mod merge;
mod positions;
mod query;
mod raw;
mod redefine;
mod replace;
mod stats;
mod sweep;
mod writer;

pub use error::LakeError;
pub use inspect::Damage;
pub use lake::Lake;
pub use log::{DataFile, Log};
pub use raw::Raw;
pub use writer::{Commit, Mark, Staged, Writer};

#[cfg(test)]
mod tests;
