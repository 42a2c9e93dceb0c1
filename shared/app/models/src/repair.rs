//! Restores or invalidates a model's table. Each is a commit, which the process that runs the models sees and follows.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_delta::{AsOf, Commit, Lake, Writer};
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::{ModelError, Publication};

/// Publishes the rows of an earlier version again. They stay until the model's inputs or its SQL next change.
pub async fn restore(lake: &Lake, table: &Arc<Table>, as_of: AsOf) -> Result<Publication, ModelError> {
    let started = Timestamp::now();
    let (mut writer, latest) = open(lake, table).await?;
    let edition = writer.edition().await?;
    let (rows, version, note) = writer.stage_earlier(as_of).await?;
    let (inputs, learned) = match Publication::from_note(note) {
        Some(earlier) => (earlier.inputs, earlier.learned),
        None => (BTreeMap::new(), None),
    };
    let run_id = uuid::Uuid::now_v7().to_string();
    let ended = Timestamp::now();
    // The recipe is that of `latest`, and not the earlier run's, or the model would be due at once and undo the
    // restore.
    let restored =
        Publication { run_id, started, ended, rows: rows.rows, inputs, restored: Some(version), learned, ..latest };
    writer.replace_whole(rows, edition, restored.note()).await?;
    Ok(restored)
}

/// Makes the model due again although nothing has changed. Its rows stay until it has been recomputed.
pub async fn invalidate(lake: &Lake, table: &Arc<Table>) -> Result<(), ModelError> {
    let (mut writer, latest) = open(lake, table).await?;
    // No model has an empty recipe, so the next pass finds this one's definition changed.
    let note = Publication { recipe: Default::default(), invalidated: Some(Timestamp::now()), ..latest }.note();
    let app_transactions = vec![writer.require_same_edition().await?];
    Ok(writer.commit(&Commit { app_transactions, note: Some(note), ..Commit::default() }).await?)
}

async fn open(lake: &Lake, table: &Arc<Table>) -> Result<(Writer, Publication), ModelError> {
    let writer = lake.whole_writer(table).await?;
    let latest = Publication::latest(writer.log()).await?;
    Ok((writer, latest.ok_or_else(|| ModelError::NeverRun(table.to_string()))?))
}
