//! The jobs in `tidemark.runs`, and what a day's runs come to.

use tidemark_postgres::PostgresError;
use tidemark_types::{Span, Timestamp};
use tokio_postgres::GenericClient;
use uuid::Uuid;

pub(crate) const KEEP_RECORDS: Span = Span::days(90);

/// A piece of upkeep, or a model's run, that has ended.
pub struct Job {
    pub id: String,
    pub name: &'static str,
    pub table: Option<String>,
    pub detail: Option<String>,
    pub started: Timestamp,
    pub ended: Timestamp,
    pub rows: i64,
    pub error: Option<String>,
    /// For a model: the version that it published, and that of each input by name.
    pub version: Option<u64>,
    pub inputs: Option<serde_json::Value>,
}

/// The loads of one stream, or the jobs of one name.
pub struct Total {
    pub name: String,
    pub runs: i64,
    pub failed: i64,
    pub rows: i64,
    pub rejected: i64,
}

impl Job {
    /// One that ends now.
    pub fn done(name: &'static str, table: &str, detail: String, started: Timestamp, rows: i64) -> Self {
        let (id, table, ended) = (Uuid::now_v7().to_string(), Some(table.to_owned()), Timestamp::now());
        let detail = Some(detail).filter(|it| !it.is_empty());
        Self { id, name, table, detail, started, ended, rows, error: None, version: None, inputs: None }
    }

    /// Returns false if one with its id is there already.
    pub async fn record(&self, client: &impl GenericClient, pipeline: &str) -> Result<bool, PostgresError> {
        let Self { id, name, table, detail, started, ended, rows, error, version, inputs } = self;
        let forget = "DELETE FROM tidemark.jobs WHERE pipeline = $1 AND started_at < $2";
        client.execute(forget, &[&pipeline, &(Timestamp::now() - KEEP_RECORDS).utc()]).await?;
        let sql =
            "INSERT INTO tidemark.jobs VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING";
        let (started, ended, version) = (started.utc(), ended.utc(), version.map(u64::cast_signed));
        let row: [&(dyn tokio_postgres::types::ToSql + Sync); _] =
            [id, &pipeline, name, table, detail, &started, &ended, rows, error, &version, inputs];
        Ok(client.execute(sql, &row).await? == 1)
    }
}

/// Whether the pipeline had any table by then.
pub async fn was_running(client: &impl GenericClient, pipeline: &str, at: Timestamp) -> Result<bool, PostgresError> {
    let sql = "SELECT EXISTS (SELECT FROM tidemark.tables WHERE pipeline = $1 AND created_at < $2)";
    Ok(client.query_one(sql, &[&pipeline, &at.utc()]).await?.get(0))
}

/// Of the loads, and of the jobs, that began from one time until another.
pub async fn totals(
    client: &impl GenericClient,
    pipeline: &str,
    times: [Timestamp; 2],
) -> Result<[Vec<Total>; 2], PostgresError> {
    let [from, until] = times.map(Timestamp::utc);
    let totals = async |what: &str| {
        let rows = client.query(&format!("SELECT {what} GROUP BY 1 ORDER BY 1"), &[&pipeline, &from, &until]).await?;
        let total = |row: &tokio_postgres::Row| Total {
            name: row.get(0),
            runs: row.get(1),
            failed: row.get(2),
            rows: row.get(3),
            rejected: row.get(4),
        };
        Ok::<_, PostgresError>(rows.iter().map(total).collect())
    };
    let loads = "stream, count(*), count(error), sum(accepted)::bigint, sum(rejected)::bigint FROM tidemark.loads
                 WHERE pipeline = $1 AND ingested_at >= $2 AND ingested_at < $3";
    let jobs = "name, count(*), count(error), sum(row_count)::bigint, 0::bigint FROM tidemark.jobs
                WHERE pipeline = $1 AND started_at >= $2 AND started_at < $3 AND table_name IS NOT NULL";
    Ok([totals(loads).await?, totals(jobs).await?])
}
