//! Postgres: tables fed from topics, and the catalog.

pub mod catalog;
mod copy;
mod database;
mod error;
mod feed;
mod offsets;
mod ownership;
pub mod schema;
mod sql;
pub mod table;
mod tls;

pub use database::Database;
pub use error::PostgresError;
pub use feed::Feed;
pub use offsets::Offsets;
pub use tokio_postgres::Client;
