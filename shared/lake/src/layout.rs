//! The names of a table's files, relative to its folder.

use object_store::path::Path;

pub(crate) const STAGING: &str = "_staging";
pub(crate) const REPLACED: &str = "_replaced";
const SUFFIX: &str = ".snappy.parquet";

pub(crate) fn staged(id: &str) -> Path {
    Path::from_iter([STAGING, id])
}

pub(crate) fn published(column: &str, value: &str, version: u64, id: &str) -> String {
    format!("{column}={value}/part-{version:08}-{id}{SUFFIX}")
}

/// The version that a file was published for. `None` for a file that is not ours.
pub(crate) fn version_of(file: &Path) -> Option<u64> {
    let (version, id) = file.filename()?.strip_prefix("part-")?.strip_suffix(SUFFIX)?.split_once('-')?;
    version.parse().ok().filter(|_| version.len() >= 8 && !id.contains('-'))
}

/// Where a data file goes once it is out of the table. Without its suffix, no `*.parquet` pattern finds it.
pub(crate) fn replaced(file: &Path) -> Option<Path> {
    let name = file.filename()?.strip_suffix(".parquet")?;
    let table = file.parent()?.parent()?;
    Some(table.join(REPLACED).join(name.trim_end_matches(".snappy")))
}
