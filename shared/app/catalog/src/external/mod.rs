//! The lake as other engines see it: table definitions in their dialects, and in a Hive metastore.

mod ddl;
mod hive;
mod table;
mod wire;

pub use ddl::Dialect;
pub use hive::{HiveError, Metastore, MetastoreAddress};
pub use table::ExternalTable;
