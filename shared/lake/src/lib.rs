//! The lake: for each table, Parquet files in partition folders under a Delta log.
//!
//! ```text
//! PIPELINE/TABLE/_delta_log/                                  which files are the table
//!                COLUMN=VALUE/part-VERSION-ID.snappy.parquet  published for the commit of that version
//!                COLUMN=VALUE/_SUCCESS                        the partition is complete
//!                _staging/ID                                  written, not yet published
//!                _replaced/part-VERSION-ID                    no longer in the table; kept for running queries
//! raw/PIPELINE/STREAM/DATE/LOAD/NAME                          a file as it arrived
//! ```

mod compact;
mod complete;
mod dropping;
mod error;
mod file;
mod following;
mod history;
mod inspect;
mod lake;
mod layout;
mod local_store;
mod location;
mod log;
mod merge;
mod positions;
mod query;
mod raw;
mod reading;
mod redefine;
mod replace;
mod stats;
mod sweep;
mod vanished;
mod writer;

pub use compact::Pace;
pub use dropping::Removal;
pub use error::LakeError;
pub use history::{AsOf, Version};
pub use inspect::Damage;
pub use lake::Lake;
pub use log::{DataFile, Log, Size};
pub use raw::Raw;
pub use reading::Batches;
pub use stats::ColumnStats;
pub use vanished::{Vanished, Watch};
pub use writer::{Commit, Mark, Staged, Writer};

#[cfg(test)]
mod tests;
