//! Takes a stream, and gives the rows of the streams that it looks up, as the lake has them.

use std::path::Path;
use std::sync::Arc;

use tidemark_delta::{Lake, LakeError, Reader};
use tidemark_files::Dimension;
use tidemark_plan::{Lookup, Stream};

pub struct LakeLookups {
    stream: Arc<Stream>,
    lake: Lake,
    /// One for each of the stream's lookups. `None` until it is first needed.
    cached: Vec<Option<CachedDimension>>,
}

#[derive(Clone)]
struct CachedDimension {
    /// The version of the looked-up table that `dimension` was read from.
    version: u64,
    dimension: Dimension,
}

impl LakeLookups {
    pub fn new(stream: &Arc<Stream>, lake: &Lake) -> Self {
        Self { stream: Arc::clone(stream), lake: lake.clone(), cached: vec![None; stream.lookups.len()] }
    }

    /// Returns a dimension for each lookup, reading a table again only if it has changed.
    /// A large sort spills to the folder `scratch`.
    pub async fn current(&mut self, scratch: &Path) -> Result<Vec<Dimension>, LakeError> {
        let mut dimensions = Vec::new();
        for (lookup, cached) in self.stream.lookups.iter().zip(&mut self.cached) {
            *cached = refreshed(cached.take(), lookup, &self.lake, scratch).await?;
            dimensions.push(cached.as_ref().map(|cached| cached.dimension.clone()).unwrap_or_default());
        }
        Ok(dimensions)
    }
}

/// Returns `cached` if it is current, and otherwise reads the table. `None` if the looked-up table does not exist yet.
async fn refreshed(
    cached: Option<CachedDimension>,
    lookup: &Lookup,
    lake: &Lake,
    scratch: &Path,
) -> Result<Option<CachedDimension>, LakeError> {
    let Some(log) = lake.log(&lookup.from).await? else { return Ok(None) };
    if cached.as_ref().is_some_and(|cached| cached.version == log.version()) {
        return Ok(cached);
    }
    let reader = Reader::new(&lookup.from, &log);
    let mut dimension = Dimension::default();
    for files in log.file_groups() {
        for rows in reader.in_order(&files, scratch).await? {
            dimension.add(lookup, &rows?)?;
        }
    }
    Ok(Some(CachedDimension { version: log.version(), dimension }))
}
