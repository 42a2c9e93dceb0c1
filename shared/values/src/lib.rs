//! The column types of a pipeline: parsing them from text, and moving them in and out of Arrow.

mod builder;
mod number;
mod parse;
mod text;
mod time;
mod types;
mod value;
mod view;

pub use builder::{Builder, RowsBuilder};
pub use parse::{Parser, Unreadable};
pub use text::printable;
pub use time::{Span, TimeFormat, Timestamp};
pub use types::{Column, Type, arrow_schema, conform};
pub use value::Value;
pub use view::View;
