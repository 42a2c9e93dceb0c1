//! What an operator can do to a model's table. Both are commits, which whoever runs the models notices and follows.

use std::sync::Arc;

use tidemark_delta::{AsOf, Commit, Lake, Writer};
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::{ModelError, Publication};

/// Publishes the rows of an earlier version again. They stay until the model's inputs or its SQL next change.
pub async fn restore(lake: &Lake, table: &Arc<Table>, as_of: AsOf) -> Result<Publication, ModelError> {
    let (started, (mut writer, latest)) = (Timestamp::now(), open(lake, table).await?);
    let edition = writer.edition().await?;
    let (rows, version, note) = writer.stage_earlier(as_of).await?;
    let (inputs, learned) = Publication::from_note(note).map(|it| (it.inputs, it.learned)).unwrap_or_default();
    let (run_id, ended) = (uuid::Uuid::now_v7().to_string(), Timestamp::now());
    let restored =
        Publication { run_id, started, ended, rows: rows.rows, inputs, restored: Some(version), learned, ..latest };
    writer.replace_whole(rows, edition, restored.note()).await?;
    Ok(restored)
}

/// Has the model computed anew although nothing has changed. Its rows stay until then.
pub async fn invalidate(lake: &Lake, table: &Arc<Table>) -> Result<(), ModelError> {
    let (mut writer, latest) = open(lake, table).await?;
    let note = Publication { recipe: Default::default(), invalidated: Some(Timestamp::now()), ..latest }.note();
    let app_transactions = vec![writer.edition_stays().await?];
    Ok(writer.commit(&Commit { app_transactions, note: Some(note), ..Commit::default() }).await?)
}

async fn open(lake: &Lake, table: &Arc<Table>) -> Result<(Writer, Publication), ModelError> {
    let writer = lake.whole_writer(table).await?;
    let latest = Publication::latest(writer.log()).await?;
    Ok((writer, latest.ok_or_else(|| ModelError::NeverRun(table.to_string()))?))
}
