//! Takes a query budget, and gives a DataFusion session: its threads, its memory, and the tables that it can see.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use datafusion::catalog::TableProvider;
use datafusion::catalog::empty::EmptyTable;
use datafusion::common::TableReference;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{DataFrame, ParquetReadOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use serde::{Deserialize, Serialize};
use tidemark_schema::Table;
use tidemark_types::arrow_schema;
use tokio::runtime::Runtime;

use crate::memory_pool::QueryMemoryPool;
use crate::{Lake, LakeError, StagedFile, layout};

pub(crate) const CATALOG: &str = "lake";
/// Planning recurses over the query, so a deep query needs a large stack. Only the part in use takes memory.
const STACK_BYTES: usize = 256 << 20;
/// The memory that justifies one more of DataFusion's partitions, which are its parallel streams of execution. With
/// less, the operators of a partition take memory from each other instead of spilling.
const BYTES_PER_PARTITION: usize = 128 << 20;
/// Without a bound, one merge of spilled files takes all the memory that is free.
const FILES_PER_MERGE: usize = 8;
/// Batches are small under [`JoinStrategy::Merging`], because a sort must hold a whole batch before it can spill.
const MERGE_JOIN_BATCH_ROWS: usize = 1024;

pub type SqlError = DataFusionError;
pub type QueryRows = SendableRecordBatchStream;

/// What one query may use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QueryBudget {
    /// In bytes, for sorts, joins and groups. Beyond it they spill.
    pub memory: usize,
    pub spill_folder: PathBuf,
    /// The most bytes that may be spilled.
    pub most_spilled: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinStrategy {
    /// Fastest, but one side must fit in memory.
    Hashing,
    /// Both sides are sorted, on disk if need be.
    Merging,
}

/// A DataFusion session that reads from the lake.
pub struct Session {
    pub(crate) lake: Lake,
    pub(crate) context: SessionContext,
}

/// The runtime for the SQL of services. A query computes for long stretches, which on the main runtime would hold up
/// requests and commits.
pub fn sql_runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.thread_name("sql").thread_stack_size(STACK_BYTES).enable_all().build().expect("threads can be started")
    });
    &RUNTIME
}

/// Runs `work`, which blocks on SQL. A future that is blocked on runs on the caller's thread, so that thread gets as
/// large a stack as those of [`sql_runtime`] have.
pub fn with_sql_runtime<T>(work: impl FnOnce(&Runtime) -> T) -> T {
    stacker::grow(STACK_BYTES, || work(sql_runtime()))
}

pub fn is_out_of_memory(error: &SqlError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

/// Whether the store is at fault, and not the query.
pub fn is_unavailable(error: &SqlError) -> bool {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    matches!(error.find_root(), DataFusionError::ParquetError(_))
        || causes.any(|cause| cause.is::<object_store::Error>() || cause.is::<std::io::Error>())
}

/// Builds a DataFusion context. `schema` is the default for unqualified table names.
pub(crate) fn context(schema: &str, limits: Option<(&QueryBudget, JoinStrategy)>) -> Result<SessionContext, SqlError> {
    let mut config = SessionConfig::new().with_default_catalog_and_schema(CATALOG, schema);
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some((QueryBudget { memory, spill_folder, most_spilled }, joins)) = limits {
        // At least two, because with one partition DataFusion never chooses a sort-merge join.
        let partitions = config.target_partitions().min(memory / BYTES_PER_PARTITION).max(2);
        config = config.with_target_partitions(partitions);
        config = config.with_sort_spill_reservation_bytes(memory / 64 / partitions);
        config.options_mut().optimizer.prefer_hash_join = joins == JoinStrategy::Hashing;
        if joins == JoinStrategy::Merging {
            config = config.with_batch_size(MERGE_JOIN_BATCH_ROWS);
        }
        runtime = runtime.with_memory_pool(Arc::new(QueryMemoryPool::new(*memory)));
        runtime = runtime.with_max_spill_merge_fan_in(FILES_PER_MERGE);
        runtime = runtime.with_temp_file_path(spill_folder).with_max_temp_directory_size(*most_spilled);
    }
    Ok(tidemark_expr::session(config.with_information_schema(true), runtime.build_arc()?))
}

impl Lake {
    /// Returns a session that sees no table yet. `schema` is the default for unqualified table names.
    pub fn session(&self, schema: &str, limits: Option<(&QueryBudget, JoinStrategy)>) -> Result<Session, SqlError> {
        let context = context(schema, limits)?;
        context.register_object_store(&self.0.url, Arc::clone(&self.0.store));
        Ok(Session { lake: self.clone(), context })
    }
}

impl Session {
    /// Lets queries read the table, under its name without the pipeline, as it was at `version` of its log. With
    /// `None`, for a table that is not in the lake yet, they see its columns and no rows.
    pub async fn pin(&self, table: &Table, version: Option<u64>) -> Result<(), SqlError> {
        match version {
            Some(_) => {
                let provider = self.lake.provider(&table.namespace, &table.name, version, false).await?;
                self.register(table, provider)
            }
            None => self.register(table, Arc::new(EmptyTable::new(arrow_schema(&table.stored_columns())))),
        }
    }

    /// Like [`pin`](Self::pin), but the table's rows are those of these staged files, so that they can be checked
    /// before they are committed.
    pub async fn pin_staged(&self, table: &Table, files: &[StagedFile]) -> Result<(), SqlError> {
        if files.is_empty() {
            return self.pin(table, None).await;
        }
        let folder = self.lake.log_store(&table.namespace, &table.name).root_url().clone();
        let schema = table.schema();
        let urls = Vec::from_iter(files.iter().map(|file| format!("{folder}{}", layout::staged(&file.id))));
        let options = ParquetReadOptions::new().file_extension("").schema(&schema);
        self.register(table, self.context.read_parquet(urls, options).await?.into_view())
    }

    pub async fn run(&self, sql: &str) -> Result<QueryRows, SqlError> {
        self.plan(tidemark_expr::parse_statement(sql)?).await?.execute_stream().await
    }

    pub(crate) async fn plan(&self, statement: Statement) -> Result<DataFrame, SqlError> {
        let state = self.context.state();
        let plan = tidemark_expr::plan_query(&state, statement).await?;
        Ok(DataFrame::new(state, plan))
    }

    fn register(&self, table: &Table, provider: Arc<dyn TableProvider>) -> Result<(), SqlError> {
        self.context.register_table(TableReference::bare(table.name.as_str()), provider).map(drop)
    }
}

impl From<LakeError> for DataFusionError {
    fn from(error: LakeError) -> Self {
        Self::Execution(error.to_string())
    }
}
