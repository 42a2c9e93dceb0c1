//! The commands and their flags, as clap parses them. The doc comments on these types are the text of `--help`.

mod files;
mod lake;
mod serve;
mod servers;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
pub use files::{
    BudgetArg, ClientArgs, GenerateArgs, InitArgs, LimitArgs, ModelMemoryArg, RejectsAction, RunArgs, Selection,
    SendArgs,
};
pub use lake::{
    DdlArgs, HistoryArgs, LineageArgs, PartitionArgs, PartitionsAction, PredictArgs, RecommendArgs, RestoreArgs,
};
pub use serve::{ConsoleArgs, HttpArgs, ServeArgs};
pub use servers::{KafkaArgs, KafkaSecurity, NewTopicArgs, PostgresArgs, RegistryArg};
use tidemark_access::Grant;
use tidemark_delta::AsOf;
pub use values::web_address;

const LIMITS: &str = "Limits";

/// A streaming data pipeline: one YAML file, one binary.
#[derive(Parser)]
#[command(name = "tidemark", version, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// A level (error, warn, info, debug) or a `tracing` filter
    #[arg(long, global = true, env = "TIDEMARK_LOG", default_value = "info", help_heading = "Logging")]
    pub log: String,
    /// How logs are written to standard error
    #[arg(long, global = true, env = "TIDEMARK_LOG_FORMAT", default_value = "text", help_heading = "Logging")]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a pipeline into a folder: an example, or one that fits a file
    Init(InitArgs),
    /// Run every service in one process, with a local Kafka and Postgres unless others are named
    Up(ServeArgs),
    /// Load files straight into the lake and compute the windows and models, with no Kafka, Postgres or Java
    Run(RunArgs),
    /// Send files to a running pipeline; each content is loaded once, so it is always safe to repeat
    Send(SendArgs),
    /// Send made-up rows to a running pipeline, at a steady rate
    Generate(GenerateArgs),
    /// See why rows were rejected, export them, and load them again
    #[command(subcommand)]
    Rejects(RejectsAction),
    /// Check pipeline files and list the tables they describe
    Check(CheckArgs),
    /// Run SQL over the lake; tables are PIPELINE.TABLE
    Query(QueryArgs),
    /// List the lake's partitions, and drop some from the lake and Postgres
    #[command(subcommand)]
    Partitions(PartitionsAction),
    /// List the versions of a lake table
    History(HistoryArgs),
    /// Show what a table is made from, down to the files
    Lineage(LineageArgs),
    /// Publish an earlier version of a model again
    Restore(RestoreArgs),
    /// Have a trained classifier judge some features
    Predict(PredictArgs),
    /// Have a trained recommender choose items for a user
    Recommend(RecommendArgs),
    /// Print definitions of the lake's tables for Hive, Spark, Trino or DuckDB
    Ddl(DdlArgs),
    /// Print the topics, settings and ACLs that pipelines need, for whoever runs the Kafka cluster
    Topics(TopicsArgs),
    /// Print the committed rows of a topic as JSON, and follow it
    Tail(TailArgs),
    /// Show the addresses, health and lag of what runs in a data folder
    Status(StatusArgs),
    /// Exit 0 if the service on this machine is ready; for a container's health check
    Ready(ReadyArgs),
    /// Add, list and remove API keys; running services follow the file
    Keys(KeysArgs),
    /// Reconcile receipts, topics, the lake, Postgres and the catalog; exit 1 on any difference
    Audit(AuditArgs),
    /// Compute a window anew after a change, or mend any table after corruption or loss
    Rebuild(RebuildArgs),
    /// Run only the local Kafka and Postgres, in the foreground
    Infra(InfraArgs),
    /// Run one service: take rows over HTTP and commit them to Kafka
    Ingest(ServeArgs),
    /// Run one service: compute windows and write the lake
    Processor(ServeArgs),
    /// Run one service: keep Postgres tables in step with their topics
    Sink(ServeArgs),
    /// Run one service: look after the lake, keep the catalog current, and notify
    Registrar(ServeArgs),
    /// Run one service: compute SQL models, check tables, and train
    Analytics(ServeArgs),
    /// Run one service: answer queries, and serve what has been learned
    Console(ServeArgs),
    /// Print a script that completes commands and flags in a shell
    Completions { shell: clap_complete::Shell },
    #[command(name = tidemark_console::QUERY_WORKER, hide = true)]
    QueryWorker,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct DataArg {
    /// The folder for the lake, local state and local servers
    #[arg(id = "data", long = "data", env = "TIDEMARK_DATA", default_value = "tidemark-data", value_name = "DIR")]
    pub path: PathBuf,
}

/// A data folder, and where one of its pipelines is described.
#[derive(Args)]
pub struct PipelineLocationArgs {
    /// The pipeline.yaml or its folder [default: the one last run from the data folder]
    #[arg(long, env = "TIDEMARK_PIPELINE", value_name = "PATH")]
    pub pipeline: Option<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
}

#[derive(Args)]
pub struct LakeArg {
    /// Keep the lake here instead of in DIR/lake: a folder, or a URL with s3://, gs://, az:// or hdfs://
    #[arg(id = "lake", long = "lake", env = "TIDEMARK_LAKE", value_name = "URL")]
    pub location: Option<PathBuf>,
}

#[derive(Args)]
pub struct CheckArgs {
    /// A pipeline.yaml, or its folder
    #[arg(required = true, value_name = "PIPELINE")]
    pub pipelines: Vec<PathBuf>,
}

#[derive(Args)]
pub struct QueryArgs {
    /// One SELECT, much as in Postgres; SHOW TABLES and DESCRIBE work too
    pub sql: String,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub lake: LakeArg,
    /// Read tables that have `history` as they were: at a version, at a time in UTC, or this long ago
    #[arg(long, env = "TIDEMARK_AS_OF", value_name = "WHEN")]
    pub as_of: Option<AsOf>,
    /// How to print the result
    #[arg(long, env = "TIDEMARK_FORMAT", default_value = "table")]
    pub format: Format,
    /// In CSV, do not put ' before text that a spreadsheet would run as a formula
    #[arg(long, env = "TIDEMARK_VERBATIM", value_parser = BoolishValueParser::new())]
    pub verbatim: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

#[derive(Args)]
pub struct TopicsArgs {
    /// A pipeline.yaml, its folder, or a folder of pipelines
    #[arg(required = true, value_name = "PIPELINE")]
    pub pipelines: Vec<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
    /// Print them as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    /// In place of printing: record that the topics were moved here offset for offset, so that their new ids stop nothing
    #[arg(long, env = "TIDEMARK_ACCEPT_NEW_IDS", conflicts_with = "json", value_parser = BoolishValueParser::new())]
    pub accept_new_ids: bool,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    #[command(flatten)]
    pub new_topics: NewTopicArgs,
}

#[derive(Args)]
pub struct TailArgs {
    /// A stream, a window, or one of their rejects and late tables
    #[arg(value_name = "PIPELINE.NAME")]
    pub table: String,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    /// Skip what is already in the topic
    #[arg(long, env = "TIDEMARK_NEW", value_parser = BoolishValueParser::new(), conflicts_with = "no_follow")]
    pub new: bool,
    /// Stop at the end of what is already in the topic
    #[arg(long, env = "TIDEMARK_NO_FOLLOW", value_parser = BoolishValueParser::new())]
    pub no_follow: bool,
    /// Stop after this many rows
    #[arg(long, env = "TIDEMARK_LIMIT", value_name = "ROWS", value_parser = clap::value_parser!(u64).range(1..))]
    pub limit: Option<u64>,
}

#[derive(Args)]
pub struct StatusArgs {
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub kafka: KafkaSecurity,
    /// Print it as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub struct AuditArgs {
    /// A pipeline.yaml or its folder, or the name of a pipeline that has been served from the data folder
    pub pipeline: PathBuf,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    #[command(flatten)]
    pub postgres: PostgresArgs,
    /// How long a consumer that is behind may stand still before that counts as a difference
    #[arg(long, env = "TIDEMARK_WAIT", default_value = "60s", value_name = "TIME", value_parser = humantime::parse_duration)]
    pub wait: Duration,
    /// Print the ledger as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub struct RebuildArgs {
    /// A window, a model, a stream, or a stream's rejects
    #[arg(value_name = "PIPELINE.NAME")]
    pub table: String,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    #[command(flatten)]
    pub models: ModelMemoryArg,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    #[command(flatten)]
    pub new_topics: NewTopicArgs,
    #[command(flatten)]
    pub registry: RegistryArg,
    #[command(flatten)]
    pub postgres: PostgresArgs,
    /// Go on with what is left when some of the input is gone for good
    #[arg(long, env = "TIDEMARK_PARTIAL", value_parser = BoolishValueParser::new())]
    pub partial: bool,
}

#[derive(Args)]
pub struct InfraArgs {
    #[command(flatten)]
    pub data: DataArg,
    /// How many Kafka brokers; with three, topics get three replicas [default: as before, or 1]
    #[arg(long, env = "TIDEMARK_BROKERS", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=9))]
    pub brokers: Option<u8>,
}

#[derive(Args)]
pub struct ReadyArgs {
    /// The address that the service listens on
    #[arg(long, env = "TIDEMARK_LISTEN", default_value = serve::DEFAULT_LISTEN, value_name = "ADDR")]
    pub listen: String,
    /// Given if the service speaks HTTPS
    #[arg(long, env = "TIDEMARK_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
}

#[derive(Args)]
pub struct KeysArgs {
    #[command(subcommand)]
    pub action: KeysAction,
    /// The key file
    #[arg(long = "keys", env = "TIDEMARK_KEYS", global = true, default_value = "keys", value_name = "FILE")]
    pub file: PathBuf,
}

#[derive(Subcommand)]
pub enum KeysAction {
    /// Make a key, store its hash, and print the key, which is never shown again
    Add {
        name: String,
        /// ingest, read or admin: alone for every pipeline, or like ingest:shop for one; and group:NAME for each group
        #[arg(required = true, value_name = "RIGHT")]
        rights: Vec<Grant>,
    },
    /// Show each key's name and rights
    List,
    /// Revoke a key
    Remove { name: String },
}
