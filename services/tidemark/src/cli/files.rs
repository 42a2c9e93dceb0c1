//! The flags of the commands that read users' files.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValuesParser};
use clap::{ArgGroup, Args, Subcommand};
use tidemark_files::{Limits, Options};
use tidemark_operators::Budget;
use tidemark_types::parse_size;

use super::values::sql_memory;
use super::{DataArg, KafkaArgs, LIMITS, LakeArg};
use crate::examples;

#[derive(Args)]
pub struct LimitArgs {
    /// What a compressed file, a workbook, Parquet or Avro may unpack to
    #[arg(long, env = "TIDEMARK_MAX_UNPACKED", default_value = "16GiB", value_name = "SIZE", value_parser = parse_size, help_heading = LIMITS)]
    max_unpacked: u64,
    /// The longest row, up to 8MiB
    #[arg(long, env = "TIDEMARK_MAX_ROW", default_value = "1MiB", value_name = "SIZE", value_parser = row_size, help_heading = LIMITS)]
    max_row: usize,
    /// The most columns in a row
    #[arg(long, env = "TIDEMARK_MAX_COLUMNS", default_value_t = Limits::default().columns, value_name = "N", help_heading = LIMITS)]
    max_columns: usize,
    /// How deep a record's objects and arrays may be nested
    #[arg(long, env = "TIDEMARK_MAX_DEPTH", default_value_t = Limits::default().depth, value_name = "N", help_heading = LIMITS)]
    max_depth: usize,
}

#[derive(Args)]
pub struct BudgetArg {
    /// The memory that each window works in; its results are on disk, so less means only smaller commits
    #[arg(long, env = "TIDEMARK_WINDOW_MEMORY", default_value = "256MiB", value_name = "SIZE", value_parser = window_memory, help_heading = LIMITS)]
    pub window_memory: Budget,
    /// The memory in which the whole process keeps recently used state; less means more reading and writing of the disk
    #[arg(long, env = "TIDEMARK_STATE_MEMORY", default_value = "64MiB", value_name = "SIZE", value_parser = memory_bytes, help_heading = LIMITS)]
    pub state_memory: usize,
}

#[derive(Args)]
pub struct ModelMemoryArg {
    /// The memory for the sorts, joins and groups of a pipeline's models and checks; beyond it they spill to disk
    #[arg(long, env = "TIDEMARK_MODEL_MEMORY", default_value = "1GiB", value_name = "SIZE", value_parser = sql_memory, help_heading = LIMITS)]
    pub model_memory: usize,
}

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true))]
pub struct InitArgs {
    /// The folder to write; no file in it is overwritten
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// Write a pipeline that fits this file: its columns and their types, a time, a key and a first window
    #[arg(long, env = "TIDEMARK_FROM", value_name = "FILE", group = "source")]
    pub from: Option<PathBuf>,
    /// Write this example, with its sample
    #[arg(long, env = "TIDEMARK_EXAMPLE", value_name = "NAME", value_parser = PossibleValuesParser::new(examples::names()), group = "source")]
    pub example: Option<String>,
    #[command(flatten)]
    pub limits: LimitArgs,
}

#[derive(Args)]
pub struct RunArgs {
    /// A pipeline.yaml, or its folder
    pub pipeline: PathBuf,
    /// A file for a stream; further files without `STREAM=` go to the same stream, and `-` is standard input. With
    /// none, only the models and checks run
    #[arg(long, env = "TIDEMARK_INPUT", num_args = 1.., value_name = "STREAM=FILE")]
    pub input: Vec<String>,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub lake: LakeArg,
    /// Load a file even if the same content has been loaded before
    #[arg(long, env = "TIDEMARK_FORCE", value_parser = BoolishValueParser::new())]
    pub force: bool,
    /// Print one receipt a line, as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub limits: LimitArgs,
    #[command(flatten)]
    pub budget: BudgetArg,
    #[command(flatten)]
    pub models: ModelMemoryArg,
}

#[derive(Args)]
pub struct GenerateArgs {
    /// The stream to send to
    #[arg(value_name = "PIPELINE.STREAM")]
    pub stream: String,
    /// Rows a second
    #[arg(long, env = "TIDEMARK_RATE", default_value = "10", value_name = "N", value_parser = rate)]
    pub rate: f64,
    /// Stop after this many rows
    #[arg(long, env = "TIDEMARK_ROWS", value_name = "N")]
    pub rows: Option<u64>,
    /// Stop after this long
    #[arg(long, visible_alias = "for", env = "TIDEMARK_DURATION", value_name = "TIME", value_parser = humantime::parse_duration)]
    pub duration: Option<Duration>,
    /// Draw rows from this file, and give them the present time [default: STREAM.csv or .jsonl beside the pipeline]
    #[arg(long, env = "TIDEMARK_LIKE", value_name = "FILE")]
    pub like: Option<PathBuf>,
    /// Make the same choices each time
    #[arg(long, env = "TIDEMARK_SEED", value_name = "N")]
    pub seed: Option<u64>,
    /// Print the rows as JSON Lines instead of sending them
    #[arg(long, env = "TIDEMARK_PRINT", value_parser = BoolishValueParser::new())]
    pub print: bool,
    /// The pipeline.yaml or its folder [default: the one last served from the data folder]
    #[arg(long, env = "TIDEMARK_PIPELINE", value_name = "PATH")]
    pub pipeline: Option<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub client: ClientArgs,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.001..=1e9).contains(rate))
        .ok_or("give a number of rows a second, such as 100 or 0.5")
}

/// How to reach ingest.
#[derive(Args)]
pub struct ClientArgs {
    /// Where ingest is [default: the one running in the data folder, or else http://127.0.0.1:8080]
    #[arg(long, env = "TIDEMARK_URL", value_name = "URL")]
    pub url: Option<String>,
    /// The key to send; other users can see a flag, so prefer the variable
    #[arg(long, env = "TIDEMARK_API_KEY", value_name = "KEY", hide_env_values = true)]
    pub api_key: Option<String>,
    /// For HTTPS: trust only the authorities in this PEM file
    #[arg(long, env = "TIDEMARK_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// How long to keep trying when the server is away or busy
    #[arg(long, env = "TIDEMARK_RETRY_FOR", default_value = "2m", value_name = "TIME", value_parser = humantime::parse_duration)]
    pub retry_for: Duration,
}

#[derive(Args)]
pub struct SendArgs {
    #[arg(value_name = "PIPELINE.STREAM")]
    pub stream: String,
    /// `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub client: ClientArgs,
    /// Load a file even if the same content has been loaded before
    #[arg(long, env = "TIDEMARK_FORCE", value_parser = BoolishValueParser::new())]
    pub force: bool,
    /// Print one receipt a line, as JSON
    #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum RejectsAction {
    /// Count the rejects that are still open, by reason
    List {
        #[command(flatten)]
        selection: Selection,
        /// Print them as JSON
        #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
    },
    /// Write them as CSV, to be mended in a spreadsheet and given to `replay --file`
    Export {
        #[command(flatten)]
        selection: Selection,
        /// A new file [default: standard output]
        #[arg(long, short, env = "TIDEMARK_OUTPUT", value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Load them again under the pipeline's present rules; a reject that has been taken is never loaded twice
    Replay {
        #[command(flatten)]
        selection: Selection,
        /// Take the rows from this mended export, in any format, and not as they were
        #[arg(long, env = "TIDEMARK_FILE", value_name = "FILE")]
        file: Option<PathBuf>,
        #[command(flatten)]
        client: ClientArgs,
        /// Print one receipt a line, as JSON
        #[arg(long, env = "TIDEMARK_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
    },
}

/// Which rejects.
#[derive(Args)]
pub struct Selection {
    #[arg(value_name = "PIPELINE.STREAM")]
    pub stream: String,
    /// Only those of this load
    #[arg(long, env = "TIDEMARK_LOAD", value_name = "ID")]
    pub load: Option<String>,
    /// Only those with this code, such as type or rule
    #[arg(long, env = "TIDEMARK_CODE", value_name = "CODE")]
    pub code: Option<String>,
    /// Only those rejected for this column
    #[arg(long, env = "TIDEMARK_COLUMN", value_name = "NAME")]
    pub column: Option<String>,
    /// The pipeline.yaml or its folder [default: the one last run from the data folder]
    #[arg(long, env = "TIDEMARK_PIPELINE", value_name = "PATH")]
    pub pipeline: Option<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub kafka: KafkaArgs,
}

impl LimitArgs {
    pub fn options(&self, scratch: &Path) -> Options {
        let limits = Limits {
            unpacked_bytes: self.max_unpacked,
            row_bytes: self.max_row,
            columns: self.max_columns,
            depth: self.max_depth,
        };
        Options::new(limits, scratch)
    }
}

fn window_memory(text: &str) -> Result<Budget, &'static str> {
    Ok(Budget::of_bytes(memory_bytes(text)? as u64))
}

fn memory_bytes(text: &str) -> Result<usize, &'static str> {
    let bytes = parse_size(text).ok().and_then(|bytes| usize::try_from(bytes).ok());
    bytes.filter(|bytes| *bytes >= 1 << 20).ok_or("give at least 1MiB, as in 64MiB")
}

fn row_size(text: &str) -> Result<usize, &'static str> {
    let bytes = usize::try_from(parse_size(text)?).ok();
    bytes
        .filter(|bytes| (1..=Limits::MAX_ROW_BYTES).contains(bytes))
        .ok_or("a row must fit in a Kafka message, so give at most 8MiB")
}
