//! Uploads, moves and deletes files in the lake's store.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt};

use crate::{LakeError, layout};

/// Enough to overlap the waits for `fsync`.
const MAX_CONCURRENT_FILES: usize = 8;
pub(crate) const BYTES_PER_PART: usize = 8 << 20;

/// Runs file operations side by side, and returns their results in order.
pub(crate) async fn concurrently<T, F: Future<Output = Result<T, LakeError>>>(
    operations: impl IntoIterator<Item = F>,
) -> Result<Vec<T>, LakeError> {
    stream::iter(operations).buffered(MAX_CONCURRENT_FILES).try_collect().await
}

/// Starts an upload in parts. The file appears whole, when the upload is shut down.
pub(crate) fn upload(store: &Arc<dyn ObjectStore>, path: Path) -> BufWriter {
    BufWriter::with_capacity(Arc::clone(store), path, BYTES_PER_PART).with_max_concurrency(2)
}

/// Moves files that are not in the table out of their partition folders.
pub(crate) async fn retire(store: &dyn ObjectStore, files: impl IntoIterator<Item = Path>) -> Result<(), LakeError> {
    let moves = files.into_iter().filter_map(|file| Some((layout::replaced(&file)?, file)));
    let moves = moves.map(async |(to, from)| match store.rename(&from, &to).await {
        Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(error.into()),
    });
    concurrently(moves).await.map(drop)
}

/// Deletes files. A file that cannot be deleted now is left to a later sweep.
pub(crate) async fn discard(store: &dyn ObjectStore, files: impl IntoIterator<Item = Path>) {
    for file in files {
        let _ = store.delete(&file).await;
    }
}
