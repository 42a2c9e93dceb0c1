//! Takes finished jobs and stores them for `tidemark.runs`. Gives the totals of a period's runs.

use tidemark_postgres::PostgresError;
use tidemark_types::{Span, Timestamp};
use tokio_postgres::GenericClient;
use uuid::Uuid;

pub(crate) const RECORD_RETENTION: Span = Span::days(90);

/// A finished maintenance task or model run.
pub struct Job {
    pub id: String,
    /// The kind of job, such as `compact`.
    pub name: &'static str,
    pub table: Option<String>,
    /// What the job worked on, such as a partition.
    pub detail: Option<String>,
    pub started: Timestamp,
    pub ended: Timestamp,
    pub rows: i64,
    pub error: Option<String>,
    /// For a model: the version that it published.
    pub version: Option<u64>,
    /// For a model: the version of each input, by name.
    pub inputs: Option<serde_json::Value>,
}

/// The totals of one stream's loads, or of the jobs with one name.
pub struct Total {
    pub name: String,
    pub runs: i64,
    pub failed: i64,
    pub rows: i64,
    pub rejected: i64,
}

impl Job {
    /// Returns a successful job that ends now.
    pub fn done(name: &'static str, table: &str, detail: String, started: Timestamp, rows: i64) -> Self {
        Self {
            id: Uuid::now_v7().to_string(),
            name,
            table: Some(table.to_owned()),
            detail: if detail.is_empty() { None } else { Some(detail) },
            started,
            ended: Timestamp::now(),
            rows,
            error: None,
            version: None,
            inputs: None,
        }
    }

    /// Stores the job, and deletes the pipeline's expired jobs. Returns false if its id is already stored.
    pub async fn record(&self, client: &impl GenericClient, pipeline: &str) -> Result<bool, PostgresError> {
        let Self { id, name, table, detail, started, ended, rows, error, version, inputs } = self;
        let delete_expired = "DELETE FROM tidemark.jobs WHERE pipeline = $1 AND started_at < $2";
        client.execute(delete_expired, &[&pipeline, &(Timestamp::now() - RECORD_RETENTION).utc()]).await?;
        let sql =
            "INSERT INTO tidemark.jobs VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING";
        let started = started.utc();
        let ended = ended.utc();
        let version = version.map(u64::cast_signed);
        let parameters: [&(dyn tokio_postgres::types::ToSql + Sync); _] =
            [id, &pipeline, name, table, detail, &started, &ended, rows, error, &version, inputs];
        Ok(client.execute(sql, &parameters).await? == 1)
    }
}

/// Whether the pipeline had any table before `at`.
pub async fn was_running(client: &impl GenericClient, pipeline: &str, at: Timestamp) -> Result<bool, PostgresError> {
    let sql = "SELECT EXISTS (SELECT FROM tidemark.tables WHERE pipeline = $1 AND created_at < $2)";
    Ok(client.query_one(sql, &[&pipeline, &at.utc()]).await?.get(0))
}

/// Returns the totals of the loads, and of the jobs, that began between the two `times`.
pub async fn totals(
    client: &impl GenericClient,
    pipeline: &str,
    times: [Timestamp; 2],
) -> Result<[Vec<Total>; 2], PostgresError> {
    let [from, until] = times.map(Timestamp::utc);
    let query_totals = async |selection: &str| {
        let rows =
            client.query(&format!("SELECT {selection} GROUP BY 1 ORDER BY 1"), &[&pipeline, &from, &until]).await?;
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
    Ok([query_totals(loads).await?, query_totals(jobs).await?])
}
