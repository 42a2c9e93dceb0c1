//! Serves a stream's `lookup` from the lake. Each looked-up table is read into a [`Dimension`], which is an in-memory
//! map from its primary key to the columns that the lookup copies.
//!
//! Only `tidemark run` uses this, because it has no topics. The services use [`TopicLookups`](crate::TopicLookups).

use std::path::Path;
use std::sync::Arc;

use tidemark_delta::{Lake, LakeError, Log, Reader};
use tidemark_files::Dimension;
use tidemark_plan::{Lookup, Stream};

pub struct LakeLookups {
    stream: Arc<Stream>,
    lake: Lake,
    /// One for each of the stream's lookups.
    replicas: Vec<Replica>,
}

/// A looked-up table in memory.
#[derive(Default)]
struct Replica {
    /// `None` until the table exists.
    log: Option<Log>,
    /// The version of the table that `dimension` was read from. `None` until it has been read completely.
    version: Option<u64>,
    dimension: Dimension,
}

impl LakeLookups {
    pub fn new(stream: &Arc<Stream>, lake: &Lake) -> Self {
        let replicas = stream.lookups.iter().map(|_| Replica::default()).collect();
        Self { stream: Arc::clone(stream), lake: lake.clone(), replicas }
    }

    /// Returns an up-to-date dimension for each of the stream's lookups, in their order. A table is read again only if
    /// it has changed. Its rows may have to be sorted, and `scratch` is the folder for that sort's temporary files.
    pub async fn current(&mut self, scratch: &Path) -> Result<Vec<Dimension>, LakeError> {
        for (lookup, replica) in self.stream.lookups.iter().zip(&mut self.replicas) {
            replica.catch_up(lookup, &self.lake, scratch).await?;
        }
        Ok(self.replicas.iter().map(|replica| replica.dimension.clone()).collect())
    }
}

impl Replica {
    /// Reads the whole table again if it has a new version.
    async fn catch_up(&mut self, lookup: &Lookup, lake: &Lake, scratch: &Path) -> Result<(), LakeError> {
        let Some(log) = lake.open_or_refresh(&lookup.from, &mut self.log).await? else { return Ok(()) };
        if self.version == Some(log.version()) {
            return Ok(());
        }
        // If the reading fails, the half-filled dimension must not pass for any version.
        self.version = None;
        self.dimension = Dimension::default();
        let reader = Reader::new(&lookup.from, log);
        // The last row of a key wins, so the rows must come in the order in which they were loaded.
        for files in log.files_in_topic_order() {
            for rows in reader.rows_in_topic_order(&files, scratch).await? {
                self.dimension.add(lookup, &rows?)?;
            }
        }
        self.version = Some(log.version());
        Ok(())
    }
}
