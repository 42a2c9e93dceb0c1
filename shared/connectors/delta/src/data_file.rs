//! A Parquet file of a table, as its log describes it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemark_types::Timestamp;

use crate::key_range::KeyRange;
use crate::layout;

/// The size up to which compaction joins files.
pub(crate) const TARGET_BYTES: i64 = 128 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataFile {
    /// Relative to the table's folder.
    pub path: String,
    /// The partition column's value; empty if the table has none.
    pub partition: String,
    pub bytes: i64,
    /// From the file's statistics. 0 if another engine has written the file without statistics.
    pub rows: i64,
    /// The least and the greatest `_offset` in the file, if its statistics have them.
    pub offsets: Option<RangeInclusive<i64>>,
    pub written: Timestamp,
    /// In a table with revisions, the keys that belong in this file. `None` if it may have any, as another engine's
    /// file may.
    pub(crate) key_range: Option<KeyRange>,
    /// The file's statistics, in the JSON of the log.
    pub(crate) stats: Arc<str>,
}

/// The size of a partition or of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Size {
    pub files: i64,
    pub rows: i64,
    pub bytes: i64,
}

impl DataFile {
    /// Whether the file may have a row whose `_offset` is `offset` or more. Without statistics, it may.
    pub fn may_have_rows_from(&self, offset: i64) -> bool {
        self.offsets.as_ref().is_none_or(|offsets| *offsets.end() >= offset)
    }

    /// Whether Tidemark made the file by copying rows from other files, as compaction does.
    ///
    /// A file's name has the version of the log that added it. A copy's name also has its *origin*, the earlier version
    /// that first brought its rows. For any other file, the origin is the version that added it.
    pub fn is_copy(&self) -> bool {
        layout::origin_of(&self.path) != layout::version_of(&self.path.as_str().into())
    }

    pub(crate) fn new(
        path: String,
        partition: Option<String>,
        bytes: i64,
        written_millis: i64,
        stats: Option<String>,
    ) -> Self {
        #[derive(Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        struct Stats {
            num_records: i64,
            min_values: Bound,
            max_values: Bound,
            key_range: Option<KeyRange>,
        }
        #[derive(Default, Deserialize)]
        struct Bound {
            _offset: Option<i64>,
        }
        let stats: Arc<str> = stats.unwrap_or_default().into();
        let Stats { num_records: rows, min_values, max_values, key_range } =
            serde_json::from_str(&stats).unwrap_or_default();
        let partition = partition.unwrap_or_default();
        let written = Timestamp::from_micros(written_millis.saturating_mul(1000));
        let offsets = min_values._offset.zip(max_values._offset).map(|(first, last)| first..=last);
        Self { path, partition, bytes, rows, offsets, written, key_range, stats }
    }
}

impl Size {
    pub fn of<'a>(files: impl IntoIterator<Item = &'a DataFile>) -> Self {
        files.into_iter().fold(Self::default(), |size, file| size.plus(1, file))
    }

    /// Adds `file` if `sign` is 1, and subtracts it if `sign` is -1.
    pub(crate) fn plus(self, sign: i64, file: &DataFile) -> Self {
        Self { files: self.files + sign, rows: self.rows + sign * file.rows, bytes: self.bytes + sign * file.bytes }
    }
}
