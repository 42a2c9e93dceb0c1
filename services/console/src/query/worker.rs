//! The process that runs one query. It reads a [`Job`] as a line of JSON, and writes an [`Outcome`] in the same way,
//! followed by the body of the answer.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tidemark_delta::{
    JoinStrategy, Lake, QueryBudget, QueryRows, SqlError, explain, explain_with_tables, is_out_of_memory,
    is_unavailable, sql_runtime,
};
use tidemark_types::grouped;

use super::answer::{Answer, Form};
use super::{Query, limits};

#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub query: Query,
    /// The format of the answer, from the query or else from the `Accept` header.
    pub form: Form,
    pub lake: PathBuf,
    /// By pipeline, the tables that the caller may read.
    pub tables: BTreeMap<String, Vec<String>>,
    /// The query's memory, and where it may spill.
    pub budget: QueryBudget,
    pub max_rows: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Outcome {
    Answered {
        is_truncated: bool,
    },
    /// The query is at fault.
    Invalid(String),
    /// The query or its result exceeds a limit.
    TooLarge(String),
    /// The lake cannot be read now.
    Unavailable(String),
}

impl Outcome {
    pub fn out_of_memory() -> Self {
        Self::TooLarge("the query does not fit in memory; have it keep less, or raise --query-memory".to_owned())
    }
}

/// The main function of the worker process.
pub fn run_query_worker() -> io::Result<()> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let job: Job = serde_json::from_str(&line)?;
    limits::impose(job.budget.memory);
    // Spawned, so that it runs on a thread of the SQL runtime, which has a larger stack than the main thread.
    let (outcome, body) = sql_runtime().block_on(sql_runtime().spawn(async move { job.run().await }))?;
    let mut out = io::stdout().lock();
    writeln!(out, "{}", serde_json::to_string(&outcome)?)?;
    out.write_all(&body)?;
    out.flush()
}

impl Job {
    async fn run(&self) -> (Outcome, Vec<u8>) {
        let mut visible_tables = Vec::new();
        // A hash join cannot spill, so a query that runs out of memory gets a second try with merge joins.
        for joins in [JoinStrategy::Hashing, JoinStrategy::Merging] {
            let attempt = async {
                let session = Lake::open(&self.lake)?.session(&self.query.pipeline, Some((&self.budget, joins)))?;
                visible_tables = session.show_tables(None, self.tables.clone())?;
                self.encode(session.run_guarded(&self.query.sql, &self.query.params).await?).await
            };
            match attempt.await {
                Ok(ended) => return ended,
                Err(error) if is_out_of_memory(&error) => {}
                Err(error) if is_unavailable(&error) => return (Outcome::Unavailable(explain(&error)), Vec::new()),
                Err(error) => return (Outcome::Invalid(explain_with_tables(&error, &visible_tables)), Vec::new()),
            }
        }
        (Outcome::out_of_memory(), Vec::new())
    }

    async fn encode(&self, mut batches: QueryRows) -> Result<(Outcome, Vec<u8>), SqlError> {
        let too_large = |detail| Ok((Outcome::TooLarge(detail), Vec::new()));
        let mut answer = Answer::new(self.form, &batches.schema())?;
        let mut rows_left = self.max_rows.min(self.query.limit.unwrap_or(usize::MAX));
        let mut is_truncated = false;
        while !is_truncated && let Some(rows) = batches.try_next().await? {
            is_truncated = rows.num_rows() > rows_left;
            if is_truncated && self.query.limit.is_none() {
                let cap = grouped(self.max_rows as u64);
                return too_large(format!(
                    "the result has over {cap} rows; ask for fewer, send a `limit`, or raise --query-rows"
                ));
            }
            let rows = rows.slice(0, rows.num_rows().min(rows_left));
            rows_left -= rows.num_rows();
            if answer.add(&rows)? > self.budget.memory {
                return too_large("the result is larger than --query-memory; ask for less".to_owned());
            }
        }
        Ok((Outcome::Answered { is_truncated }, answer.finish(is_truncated)?))
    }
}
