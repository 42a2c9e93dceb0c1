//! Reads a file into the rows and rejects of a stream. There is no Kafka, no async and no clock here, so every way
//! in runs the same code.
//!
//! ```text
//! Input ─► container ─► text ─► csv or json ─► layout ─► chunk
//!          unpacks      decodes  splits records  finds fields  parses, checks and rejects
//! ```
//!
//! Workbooks, Parquet and Avro become JSON on the way, so there are only two syntaxes.
//!
//! A load takes two passes. A [`Survey`] settles all that depends on the whole file, and finds whatever would refuse it
//! before a row is stored. Its [`Reader`] then yields the rows in chunks of bounded size.

mod cancel;
mod chunk;
mod container;
mod csv;
mod dimension;
mod error;
mod file_date;
mod input;
mod json;
mod layout;
mod load;
mod messages;
mod names;
mod notes;
mod options;
mod outline;
mod plan;
mod reader;
mod record;
mod rows;
mod sample;
mod survey;
mod text;

pub use cancel::{CancelOnDrop, Cancellation};
pub use chunk::Chunk;
pub use container::json_lines;
pub use dimension::Dimension;
pub use error::{ReadError, Refusal};
pub use input::Input;
pub use load::{Load, MissedKey, Origin, ReadAs, Receipt, RowError, SkippedLine, Status, Unmatched};
pub use messages::Messages;
pub use names::ascii_words;
pub use options::{Known, Limits, Options};
pub use outline::Outline;
pub use reader::{Chunks, RawCell, Reader};
pub use survey::Survey;

#[cfg(test)]
mod tests;
