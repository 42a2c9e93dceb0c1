//! How good tables and learners have been found: `tidemark.checks` and `tidemark.metrics`.

use tidemark_config::Finding;
use tidemark_postgres::PostgresError;
use tidemark_schema::Table;
use tidemark_types::Timestamp;
use tokio_postgres::GenericClient;

use crate::runs::KEEP_RECORDS;

/// Returns false if one with its id is there already.
pub async fn record(client: &impl GenericClient, pipeline: &str, finding: &Finding) -> Result<bool, PostgresError> {
    let Finding { id, run_id, table, version, name, kind, on_fail, passed, observed, detail, checked_at, .. } = finding;
    let sql =
        "INSERT INTO tidemark.checks VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) ON CONFLICT DO NOTHING";
    let (version, on_fail, at) = (version.map(u64::cast_signed), on_fail.as_str(), checked_at.utc());
    let row: [&(dyn tokio_postgres::types::ToSql + Sync); _] =
        [id, &pipeline, table, &version, run_id, name, kind, &on_fail, passed, observed, detail, &at];
    let is_new = client.execute(sql, &row).await? == 1;
    if is_new {
        let forget = "DELETE FROM tidemark.checks WHERE pipeline = $1 AND checked_at < $2";
        client.execute(forget, &[&pipeline, &(Timestamp::now() - KEEP_RECORDS).utc()]).await?;
    }
    Ok(is_new)
}

/// `scores` is an object of numbers. Those of an earlier lake's version of that number give way.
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
