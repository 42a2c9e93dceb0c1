//! Writes and lists `_SUCCESS` markers. One in a partition's folder says that no more rows are expected there.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use object_store::{ObjectStoreExt, PutPayload};
use tidemark_types::Timestamp;

use crate::transfer::concurrently;
use crate::{LakeError, Log, Writer, layout, transfer};

impl Log {
    /// Returns the partitions whose marker is no older than their files, with the marker's time. Lists the whole table.
    pub async fn completed(&self) -> Result<BTreeMap<String, Timestamp>, LakeError> {
        let mut markers = BTreeMap::new();
        let mut last_changes = BTreeMap::new();
        let mut listing = self.store.object_store(None).list(None);
        while let Some(file) = listing.try_next().await? {
            let Some(partition) = layout::partition_of(&file.location) else { continue };
            let time = Timestamp::from_micros(file.last_modified.timestamp_micros());
            if file.location.filename() == Some(layout::SUCCESS) {
                markers.insert(partition.to_owned(), time);
            } else if self.has_file(file.location.as_ref()) {
                let latest = last_changes.entry(partition.to_owned()).or_insert(time);
                *latest = time.max(*latest);
            }
        }
        markers.retain(|partition, marked_at| {
            last_changes.get(partition).is_some_and(|changed_at| changed_at <= marked_at)
        });
        Ok(markers)
    }
}

impl Writer {
    pub async fn mark_complete(&self, partitions: &[String]) -> Result<(), LakeError> {
        let Some(column) = self.log.partition_column() else { return Ok(()) };
        let write_marker = async |partition: &String| {
            Ok(self.store.put(&layout::success(column, partition), PutPayload::new()).await?)
        };
        concurrently(partitions.iter().map(write_marker)).await.map(drop)
    }

    /// Removes the markers of partitions that have lost their rows, and each folder that is then empty.
    pub(crate) async fn remove_success_markers(&self, partitions: impl IntoIterator<Item = &String>) {
        let Some(column) = self.log.partition_column() else { return };
        for partition in partitions {
            transfer::discard(&self.store, [layout::success(column, partition)]).await;
            if let Some(folder) = &self.folder {
                let _ = std::fs::remove_dir(folder.join(format!("{column}={partition}")));
            }
        }
    }
}
