//! Rows as Kafka messages, one row to a message: Avro with Confluent's framing, or JSON.

mod avro;
mod decode;
mod encode;
pub mod json;
mod partition;

pub use avro::{AvroDecoder, AvroSchema, AvroVersions};
pub use decode::{BadMessage, Decoded, Decoder, Fetched, Rows};
pub use encode::{Encoder, Message};
pub use partition::partitions;

#[cfg(test)]
mod tests;
