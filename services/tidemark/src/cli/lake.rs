//! The flags of the commands about the lake's tables.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use tidemark_catalog::external::Dialect;
use tidemark_delta::AsOf;

use super::{DataArg, KafkaArgs, LakeArg, ModelMemoryArg, PipelineLocationArgs, PostgresArgs};

#[derive(Subcommand)]
pub enum PartitionsAction {
    /// Show each partition's status and size
    List {
        /// A pipeline, or one of its tables [default: every pipeline that has run in the data folder]
        #[arg(value_name = "PIPELINE[.TABLE]")]
        name: Option<String>,
        #[command(flatten)]
        location: PipelineLocationArgs,
        /// Print them as JSON, with each column's least and greatest value and its nulls
        #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
    },
    /// Remove partitions from the lake, and their rows from Postgres, for good
    Drop {
        #[command(flatten)]
        partitions: PartitionArgs,
        /// Only say what would go
        #[arg(long, env = "TIDEMARK_DRY_RUN", value_parser = BoolishValueParser::new())]
        dry_run: bool,
        /// How long the table's lake writer may stand still while it has rows to write
        #[arg(long, env = "TIDEMARK_WAIT", default_value = "60s", value_name = "TIME", value_parser = humantime::parse_duration)]
        wait: Duration,
    },
    /// Let a window write to its dropped partitions again; `rebuild` then fills them
    Reopen(PartitionArgs),
}

#[derive(Args)]
pub struct PartitionArgs {
    #[arg(value_name = "PIPELINE.TABLE")]
    pub table: String,
    /// Like 2026-03-01, as `partitions list` shows it
    #[arg(required = true, value_name = "VALUE")]
    pub values: Vec<String>,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    #[command(flatten)]
    pub postgres: PostgresArgs,
}

#[derive(Args)]
pub struct HistoryArgs {
    #[arg(value_name = "PIPELINE.TABLE")]
    pub table: String,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    /// How many of the latest to show
    #[arg(long, env = "TIDEMARK_LIMIT", default_value = "20", value_name = "N")]
    pub limit: usize,
    /// Print them as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub struct DdlArgs {
    /// A pipeline.yaml or its folder, or the name of a pipeline that has run in the data folder
    pub pipeline: PathBuf,
    /// The engine to write them for
    #[arg(long, env = "TIDEMARK_DIALECT", value_parser = PossibleValuesParser::new(Dialect::NAMES).try_map(|name| name.parse::<Dialect>()))]
    pub dialect: Dialect,
    /// Define every table through its Delta log, which never shows a row twice; recommended where the engine can
    #[arg(long, env = "TIDEMARK_DELTA", value_parser = BoolishValueParser::new())]
    pub delta: bool,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub lake: LakeArg,
}

#[derive(Args)]
pub struct LineageArgs {
    #[arg(value_name = "PIPELINE.TABLE")]
    pub table: String,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    /// Print it as JSON, with every load
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub struct RestoreArgs {
    /// A model that has `history`
    #[arg(value_name = "PIPELINE.MODEL")]
    pub table: String,
    /// A version as `history` lists it, a time in UTC, or how long ago
    #[arg(value_name = "WHEN")]
    pub as_of: AsOf,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    #[command(flatten)]
    pub models: ModelMemoryArg,
}

#[derive(Args)]
pub struct PredictArgs {
    /// A classifier
    #[arg(value_name = "PIPELINE.NAME")]
    pub name: String,
    /// Every feature, with nothing after `=` for null; or one JSON object. Without any, objects are read from standard input
    #[arg(value_name = "FEATURE=VALUE")]
    pub features: Vec<String>,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
}

#[derive(Args)]
pub struct RecommendArgs {
    /// A recommender
    #[arg(value_name = "PIPELINE.NAME")]
    pub name: String,
    /// The user's id
    #[arg(long, env = "TIDEMARK_USER", value_name = "ID")]
    pub user: String,
    /// How many items
    #[arg(short, long, env = "TIDEMARK_N", default_value = "10", value_name = "N")]
    pub n: usize,
    #[command(flatten)]
    pub location: PipelineLocationArgs,
    /// Print them as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}
