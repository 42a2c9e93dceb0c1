//! Takes the results of checks and the scores of learners, and stores them in `tidemark.checks` and `tidemark.metrics`.

use tidemark_config::Finding;
use tidemark_postgres::PostgresError;
use tidemark_schema::Table;
use tidemark_types::Timestamp;
use tokio_postgres::GenericClient;

use crate::runs::RECORD_RETENTION;

/// Stores a finding, and deletes the pipeline's expired ones. Returns false if its id is already stored.
pub async fn record(client: &impl GenericClient, pipeline: &str, finding: &Finding) -> Result<bool, PostgresError> {
    let Finding { id, run_id, table, version, name, kind, on_fail, passed, observed, detail, checked_at, .. } = finding;
    let sql =
        "INSERT INTO tidemark.checks VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) ON CONFLICT DO NOTHING";
    let version = version.map(u64::cast_signed);
    let on_fail = on_fail.as_str();
    let checked_at = checked_at.utc();
    let parameters: [&(dyn tokio_postgres::types::ToSql + Sync); _] =
        [id, &pipeline, table, &version, run_id, name, kind, &on_fail, passed, observed, detail, &checked_at];
    let is_new = client.execute(sql, &parameters).await? == 1;
    if is_new {
        let delete_expired = "DELETE FROM tidemark.checks WHERE pipeline = $1 AND checked_at < $2";
        client.execute(delete_expired, &[&pipeline, &(Timestamp::now() - RECORD_RETENTION).utc()]).await?;
    }
    Ok(is_new)
}

/// Stores the scores of one version of a *learner*, which is a model that trains a classifier or a recommender.
/// `scores` is a JSON object of numbers. They overwrite any stored under that version number, since the numbers start
/// again when a table is deleted from the lake and created anew.
pub async fn record_scores(
    client: &impl GenericClient,
    learner: &Table,
    version: u64,
    scores: &serde_json::Value,
) -> Result<(), PostgresError> {
    let sql = "INSERT INTO tidemark.metrics SELECT $1, $2, $3, key, value::float8 FROM jsonb_each_text($4)
               ON CONFLICT (pipeline, model, version, metric) DO UPDATE SET value = excluded.value";
    client.execute(sql, &[&learner.namespace, &learner.name, &version.cast_signed(), scores]).await?;
    Ok(())
}
