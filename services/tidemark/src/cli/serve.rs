//! The flags of `up` and of each service.

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};

use super::values::{load_retention, positive_time, sql_memory, web_address};
use super::{
    BudgetArg, DataArg, KafkaArgs, LIMITS, LakeArg, LimitArgs, ModelMemoryArg, NewTopicArgs, PostgresArgs, RegistryArg,
};
use tidemark_catalog::external::MetastoreAddress;
use tidemark_types::parse_size;

pub const DEFAULT_LISTEN: &str = "127.0.0.1:8080";
const ACCESS: &str = "Access";

#[derive(Args)]
pub struct ServeArgs {
    /// A pipeline.yaml, its folder, or a folder of pipelines
    #[arg(required = true, value_name = "PIPELINE")]
    pub pipelines: Vec<PathBuf>,
    #[command(flatten)]
    pub data: DataArg,
    #[command(flatten)]
    pub lake: LakeArg,
    /// The time between commits to a lake table; longer gives fewer and larger files
    #[arg(long, env = "TIDEMARK_LAKE_COMMIT", default_value = "10s", value_name = "TIME", value_parser = humantime::parse_duration)]
    pub lake_commit: Duration,
    /// For the registrar: keep the lake's tables and partitions current in this Hive metastore, like thrift://HOST:9083
    #[arg(long, env = "TIDEMARK_HIVE", value_name = "URL")]
    pub hive: Option<MetastoreAddress>,
    /// For the registrar: how long a load stays in the catalog's tidemark.loads
    #[arg(long, env = "TIDEMARK_KEEP_LOADS", default_value = "90d", value_name = "TIME", value_parser = load_retention)]
    pub keep_loads: Duration,
    #[command(flatten)]
    pub kafka: KafkaArgs,
    #[command(flatten)]
    pub new_topics: NewTopicArgs,
    #[command(flatten)]
    pub registry: RegistryArg,
    #[command(flatten)]
    pub postgres: PostgresArgs,
    #[command(flatten)]
    pub http: HttpArgs,
    #[command(flatten)]
    pub limits: LimitArgs,
    #[command(flatten)]
    pub budget: BudgetArg,
    #[command(flatten)]
    pub models: ModelMemoryArg,
    #[command(flatten)]
    pub console: ConsoleArgs,
}

#[derive(Args)]
pub struct ConsoleArgs {
    /// For a console on its own: where it sends the files that are dropped on it [default: an ingest in the data folder]
    #[arg(long, env = "TIDEMARK_INGEST", value_name = "URL", value_parser = web_address)]
    pub ingest: Option<reqwest::Url>,
    /// For that: trust only the authorities in this PEM file
    #[arg(long, env = "TIDEMARK_INGEST_CA", value_name = "FILE")]
    pub ingest_ca: Option<PathBuf>,
    /// The memory for the rows of each window that is watched live; the oldest give way
    #[arg(long, env = "TIDEMARK_LIVE_MEMORY", default_value = "64MiB", value_name = "SIZE", value_parser = sql_memory, help_heading = LIMITS)]
    pub live_memory: usize,
    /// How long a query over HTTP may take
    #[arg(long, env = "TIDEMARK_QUERY_TIMEOUT", default_value = "30s", value_name = "TIME", value_parser = positive_time, help_heading = LIMITS)]
    pub query_timeout: Duration,
    /// The memory that it may work in, and the size of its result
    #[arg(long, env = "TIDEMARK_QUERY_MEMORY", default_value = "256MiB", value_name = "SIZE", value_parser = sql_memory, help_heading = LIMITS)]
    pub query_memory: usize,
    /// The most rows in its result
    #[arg(long, env = "TIDEMARK_QUERY_ROWS", default_value = "100000", value_name = "N", help_heading = LIMITS)]
    pub query_rows: NonZeroUsize,
    /// How many queries run at once
    #[arg(long, env = "TIDEMARK_MAX_QUERIES", default_value = "4", value_name = "N", value_parser = clap::value_parser!(u16).range(1..), help_heading = LIMITS)]
    pub max_queries: u16,
}

#[derive(Args)]
pub struct HttpArgs {
    /// The address for HTTP; port 0 takes a free one
    #[arg(long, env = "TIDEMARK_LISTEN", default_value = DEFAULT_LISTEN, value_name = "ADDR")]
    pub listen: String,
    /// Require one of the keys in this file, which `tidemark keys` writes; changes apply without a restart
    #[arg(long, env = "TIDEMARK_KEYS", value_name = "FILE", help_heading = ACCESS)]
    pub keys: Option<PathBuf>,
    /// Require a key, and give this one every right
    #[arg(long, env = "TIDEMARK_API_KEY", value_name = "KEY", hide_env_values = true, value_parser = NonEmptyStringValueParser::new(), help_heading = ACCESS)]
    pub api_key: Option<String>,
    /// Listen beyond loopback even with no key
    #[arg(long, env = "TIDEMARK_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new(), help_heading = ACCESS)]
    pub allow_anonymous: bool,
    /// Without keys: domain names under which the server may be read, and used by its own pages
    #[arg(long, env = "TIDEMARK_ALLOW_HOST", value_name = "NAME,...", value_delimiter = ',', help_heading = ACCESS)]
    pub allow_host: Vec<String>,
    /// Serve HTTPS with this PEM certificate chain; a renewal applies without a restart
    #[arg(long, env = "TIDEMARK_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = ACCESS)]
    pub tls_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, env = "TIDEMARK_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = ACCESS)]
    pub tls_key: Option<PathBuf>,
    /// The largest request body
    #[arg(long, env = "TIDEMARK_MAX_BODY", default_value = "4GiB", value_name = "SIZE", value_parser = parse_size, help_heading = LIMITS)]
    pub max_body: u64,
    /// Requests a second for each key, and for each address without one
    #[arg(long, env = "TIDEMARK_MAX_RATE", default_value = "50000", value_name = "N", help_heading = LIMITS)]
    pub max_rate: NonZeroU32,
    /// Open connections
    #[arg(long, env = "TIDEMARK_MAX_CONNECTIONS", default_value = "2048", value_name = "N", help_heading = LIMITS)]
    pub max_connections: NonZeroU32,
    /// How long a client may take over its headers, pause in a body, leave an answer unread, or stay idle
    #[arg(long, env = "TIDEMARK_CLIENT_TIMEOUT", default_value = "60s", value_name = "TIME", value_parser = positive_time, help_heading = LIMITS)]
    pub client_timeout: Duration,
    /// Bytes a second that a body must average once the client timeout has passed
    #[arg(long, env = "TIDEMARK_MIN_SPEED", default_value = "1KiB", value_name = "SIZE", value_parser = parse_size, help_heading = LIMITS)]
    pub min_speed: u64,
}

impl HttpArgs {
    pub fn has_keys(&self) -> bool {
        self.keys.is_some() || self.api_key.is_some()
    }
}
