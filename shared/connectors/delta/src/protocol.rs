//! Checks a table's Delta protocol against the versions and features that Tidemark works with.

use deltalake::kernel::Protocol;
use deltalake::logstore::LogStoreRef;

use crate::LakeError;

/// The features of writer version 2, with which Tidemark creates tables.
const PLAIN_FEATURES: [&str; 2] = ["appendOnly", "invariants"];
/// From these versions on, a table lists its features by name.
const READER_WITH_FEATURES: i32 = 3;
const WRITER_WITH_FEATURES: i32 = 7;

/// Fails if another engine has upgraded the table. A `Log` knows files by their paths, and a `Reader` reads them whole,
/// so a deletion vector would bring deleted rows back, or make a live file look like a removed one. Only SQL scans
/// understand deletion vectors, and they do not pass through this check.
pub(crate) fn check(protocol: &Protocol, log: &LogStoreRef) -> Result<(), LakeError> {
    let reader = protocol.min_reader_version();
    let writer = protocol.min_writer_version();
    let listed = protocol.writer_features().unwrap_or_default().iter().map(ToString::to_string);
    let mut features = Vec::from_iter(listed.filter(|feature| !PLAIN_FEATURES.contains(&feature.as_str())));
    let is_plain = matches!(reader, 1 | READER_WITH_FEATURES) && matches!(writer, 1 | 2 | WRITER_WITH_FEATURES);
    if is_plain && features.is_empty() {
        return Ok(());
    }
    features.sort();
    let with = if features.is_empty() { String::new() } else { format!(", with {}", features.join(", ")) };
    Err(LakeError::Upgraded {
        table: log.root_url().path().to_owned(),
        protocol: format!("reader version {reader} and writer version {writer}{with}"),
    })
}
