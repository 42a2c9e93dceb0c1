//! The promises on a Kafka, a Postgres and a lake that other people also use.

mod acls;
mod compaction;
mod other_engines;
mod postgres;
mod topics;

/// A pipeline with one of each kind of topic, and few partitions.
const SHOP: &str = "
name: shop
streams:
  sales: {time: at, topic: {partitions: 1}, postgres: true, fields: {at: timestamp, item: text, n: int}}
windows:
  daily: {from: sales, tumble: 1d, idle: 1s, by: [item], topic: {partitions: 1}, select: {total: sum(n)}, postgres: true}
";
const SALES: &str = "/v1/ingest/shop/sales";
