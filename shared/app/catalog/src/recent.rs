//! The console's queries on the catalog. Each takes some tables of one pipeline, and gives JSON.

use serde_json::Value;
use tidemark_postgres::PostgresError;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

#[derive(Clone, Copy, Debug)]
pub enum CatalogQuery {
    /// The latest loads, each with its receipt.
    Loads,
    /// The latest loads that were refused or have rejects.
    LoadsWithErrors,
    /// The rows that each stream received in the last minute, in steps of five seconds.
    Traffic,
    /// The latest runs other than loads.
    Runs,
    FailedRuns,
    /// The last run of each kind on each table, if it failed. A maintenance job that succeeds with nothing to do leaves
    /// no record, so a failed one counts only for an hour.
    Failures,
    Partitions,
    /// The latest results, newest first.
    Checks,
    /// The last result of each check, if it failed.
    FailingChecks,
}

const LOADS: &str = "SELECT load_id, stream, source, file_name, bytes, ingested_at, receipt::jsonb FROM tidemark.loads
                     WHERE pipeline = $1 AND stream = ANY($2)";
const RUNS: &str = "SELECT run_id, name, table_name, detail, started_at, row_count, error, version, inputs,
                           extract(epoch FROM ended_at - started_at) AS duration_seconds
                    FROM tidemark.jobs WHERE pipeline = $1 AND table_name = ANY($2)";
const CHECKS: &str = "table_name, name, kind, on_fail, passed, observed, detail, version, checked_at
                      FROM tidemark.checks WHERE pipeline = $1 AND table_name = ANY($2)";

impl CatalogQuery {
    /// Returns a JSON list of objects, which is empty until the registrar has created the catalog.
    pub async fn ask(self, client: &Client, pipeline: &str, tables: &[&str]) -> Result<Value, PostgresError> {
        let sql = format!("SELECT coalesce(json_agg(found), '[]') FROM ({}) AS found", self.sql());
        match client.query_one(&sql, &[&pipeline, &tables]).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(Value::Array(Vec::new())),
            answer => Ok(answer?.get(0)),
        }
    }

    fn sql(self) -> String {
        match self {
            // Ids sort by their time, and have an index.
            Self::Loads => format!("{LOADS} ORDER BY load_id DESC LIMIT 50"),
            Self::LoadsWithErrors => format!("{LOADS} AND (rejected > 0 OR error IS NOT NULL) ORDER BY load_id DESC LIMIT 50"),
            Self::Traffic => "SELECT stream, floor(extract(epoch FROM now() - ingested_at) / 5) AS steps_ago,
                                     sum(accepted) AS accepted, sum(rejected) AS rejected, count(error) AS failed
                              FROM tidemark.loads
                              WHERE pipeline = $1 AND stream = ANY($2) AND ingested_at > now() - interval '1 minute'
                              GROUP BY 1, 2"
                .to_owned(),
            Self::Runs => format!("{RUNS} ORDER BY started_at DESC LIMIT 100"),
            Self::FailedRuns => format!("{RUNS} AND error IS NOT NULL ORDER BY started_at DESC LIMIT 100"),
            // Only a model's run has `inputs`, so the other jobs are those of maintenance.
            Self::Failures => "SELECT * FROM (
                                   SELECT DISTINCT ON (table_name, name) table_name, name, error, ended_at, inputs
                                   FROM tidemark.jobs WHERE pipeline = $1 AND table_name = ANY($2)
                                   ORDER BY table_name, name, started_at DESC
                               ) AS last
                               WHERE error IS NOT NULL AND (inputs IS NOT NULL OR ended_at > now() - interval '1 hour')"
                .to_owned(),
            Self::Partitions => "SELECT partition, status, files, row_count, bytes, updated_at, completed_at
                                 FROM tidemark.partitions WHERE pipeline = $1 AND table_name = ANY($2)
                                 ORDER BY partition DESC LIMIT 1000"
                .to_owned(),
            Self::Checks => format!("SELECT {CHECKS} ORDER BY checked_at DESC LIMIT 1000"),
            // Schema drift is an event, with no later result that could pass, so it counts only for a day.
            Self::FailingChecks => format!(
                "SELECT * FROM (SELECT DISTINCT ON (table_name, name) {CHECKS} ORDER BY table_name, name, checked_at DESC) AS last
                 WHERE NOT passed AND (kind <> 'schema_drift' OR checked_at > now() - interval '1 day')"
            ),
        }
    }
}
