//! What Tidemark keeps in a Delta log besides its files. These names are part of the stored format.

use deltalake::kernel::StructType;
use deltalake::kernel::engine::arrow_conversion::TryIntoKernel;
use tidemark_schema::Table;
use tidemark_types::arrow_schema;

use crate::LakeError;

pub(crate) const FORMAT_PROPERTY: &str = "tidemark.format";
pub(crate) const FORMAT: &str = "1";
pub(crate) const PRIMARY_KEY_PROPERTY: &str = "tidemark.primary_key";
/// The table's definition (its columns, key and clauses) as JSON, by which a changed pipeline file is noticed.
pub(crate) const SCHEMA_PROPERTY: &str = "tidemark.outline";
/// The record of the partitions that were removed permanently, as JSON.
pub(crate) const DROPS_PROPERTY: &str = "tidemark.drops";
/// For how many seconds earlier versions can be read; 0 for not at all.
pub(crate) const HISTORY_PROPERTY: &str = "tidemark.history";
/// The key of a commit's note in its `commitInfo`.
pub(crate) const NOTE: &str = "tidemark";
/// Starts the names of the application transactions that hold offsets.
pub(crate) const POSITION_PREFIX: &str = "kafka/";
const MIN_LOG_RETENTION_HOURS: u64 = 30 * 24;

pub(crate) fn delta_schema(table: &Table) -> Result<StructType, LakeError> {
    Ok(arrow_schema(&table.stored_columns()).as_ref().try_into_kernel()?)
}

/// The properties that follow from the table's `history`.
pub(crate) fn history_properties(table: &Table) -> [(&'static str, String); 3] {
    let seconds = table.retention.history.map_or(0, |history| history.duration().as_secs().max(1));
    // The log remembers a removed file for this long. That must outlast `history`, or a sweep would take a file that an
    // earlier version still needs for one that was never committed.
    let hours = seconds.div_ceil(3600) + 1;
    [
        (HISTORY_PROPERTY, seconds.to_string()),
        ("delta.deletedFileRetentionDuration", format!("interval {hours} hours")),
        ("delta.logRetentionDuration", format!("interval {} hours", MIN_LOG_RETENTION_HOURS.max(hours + 24))),
    ]
}
