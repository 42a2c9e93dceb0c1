//! Reads the streams that one stream looks up from the lake, and gives a [`Dimension`] for each.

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
    /// The version of the table that `dimension` was read from.
    version: Option<u64>,
    dimension: Dimension,
}

impl LakeLookups {
    pub fn new(stream: &Arc<Stream>, lake: &Lake) -> Self {
        let replicas = stream.lookups.iter().map(|_| Replica::default()).collect();
        Self { stream: Arc::clone(stream), lake: lake.clone(), replicas }
    }

    /// Reads a table again only if it has changed. A large sort spills to the folder `scratch`.
    pub async fn current(&mut self, scratch: &Path) -> Result<Vec<Dimension>, LakeError> {
        for (lookup, replica) in self.stream.lookups.iter().zip(&mut self.replicas) {
            replica.catch_up(lookup, &self.lake, scratch).await?;
        }
        Ok(self.replicas.iter().map(|replica| replica.dimension.clone()).collect())
    }
}

impl Replica {
    async fn catch_up(&mut self, lookup: &Lookup, lake: &Lake, scratch: &Path) -> Result<(), LakeError> {
        let Some(log) = lake.follow(&lookup.from, &mut self.log).await? else { return Ok(()) };
        if self.version == Some(log.version()) {
            return Ok(());
        }
        self.version = None;
        self.dimension = Dimension::default();
        let reader = Reader::new(&lookup.from, log);
        for files in log.file_groups() {
            for rows in reader.in_order(&files, scratch).await? {
                self.dimension.add(lookup, &rows?)?;
            }
        }
        self.version = Some(log.version());
        Ok(())
    }
}
