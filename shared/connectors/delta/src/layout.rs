//! Builds and parses the names of a table's files, relative to its folder.
//!
//! A data file's name has the version of the log that is to add it, as in `part-00000012-ID.snappy.parquet`. Its
//! *origin* is the version that first brought its rows, which is the same unless the file is a copy. When compaction
//! copies that file in version 40, it writes `part-00000040-00000012_ID.snappy.parquet`, whose origin is still 12.

use object_store::path::Path;

pub(crate) const STAGING: &str = "_staging";
pub(crate) const REPLACED: &str = "_replaced";
pub(crate) const LOG: &str = "_delta_log";
pub(crate) const SUCCESS: &str = "_SUCCESS";
const SUFFIX: &str = ".snappy.parquet";
/// The origin of a copy of another engine's file. Version 0 creates a table, and brings no rows.
const UNKNOWN_ORIGIN: u64 = 0;

pub(crate) fn staged(id: &str) -> Path {
    Path::from_iter([STAGING, id])
}

pub(crate) fn success(column: &str, value: &str) -> Path {
    format!("{column}={value}/{SUCCESS}").into()
}

/// Whether an engine that ignores the log, and reads every Parquet file in the folder, would read this one.
pub(crate) fn is_data(file: &str) -> bool {
    file.ends_with(".parquet") && !file.starts_with('_')
}

/// The value of the partition whose folder has this file.
pub(crate) fn partition_of(file: &Path) -> Option<&str> {
    Some(file.as_ref().split_once('/')?.0.split_once('=')?.1)
}

/// The path of a file in its partition's folder, `column=value`, for the commit of `version`.
pub(crate) fn published(column: Option<&str>, value: &str, version: u64, id: &str) -> String {
    let folder = column.map(|column| format!("{column}={value}/")).unwrap_or_default();
    format!("{folder}part-{version:08}-{id}{SUFFIX}")
}

pub(crate) fn new_id() -> String {
    uuid::Uuid::now_v7().simple().to_string()
}

/// Returns an id for a copy of `original`. It begins with the origin of `original`, so that the copy keeps its place in
/// the order of the rows.
pub(crate) fn id_of_copy(original: &str) -> String {
    format!("{:08}_{}", origin_of(original).unwrap_or(UNKNOWN_ORIGIN), new_id())
}

/// A file's origin. `None` for a file of another engine, or a copy of one, whose rows may be in any order.
pub(crate) fn origin_of(file: &str) -> Option<u64> {
    let published = version_of(&file.into())?;
    let origin_of_copy = file.rsplit_once('-').and_then(|(_, id)| id.split_once('_')?.0.parse().ok());
    let origin = origin_of_copy.unwrap_or(published);
    (origin != UNKNOWN_ORIGIN).then_some(origin)
}

/// The version that a file was published for. `None` for a file that Tidemark did not write.
pub(crate) fn version_of(file: &Path) -> Option<u64> {
    let (version, id) = file.filename()?.strip_prefix("part-")?.strip_suffix(SUFFIX)?.split_once('-')?;
    // Other engines also begin with `part-`, but go on with a shorter number and a UUID that has hyphens.
    let is_tidemark_name = version.len() >= 8 && !id.contains('-');
    if is_tidemark_name { version.parse().ok() } else { None }
}

/// Where a data file goes once it is out of the table. Without its suffix, no `*.parquet` pattern finds it.
pub(crate) fn replaced(file: &Path) -> Option<Path> {
    let name = file.filename()?.strip_suffix(".parquet")?;
    let folder = file.parent()?;
    let is_partition = folder.filename().is_some_and(|name| name.contains('='));
    let table = if is_partition { folder.parent()? } else { folder };
    Some(table.join(REPLACED).join(name.trim_end_matches(".snappy")))
}
