//! The flags that say how to reach Kafka and Postgres.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use tidemark_kafka::{Brokers, Login, SchemaRegistry, Tls, TopicOptions};

use super::values::{client_property, property, topic_prefix};

const KAFKA: &str = "Kafka";
const POSTGRES: &str = "Postgres";

#[derive(Args)]
pub struct KafkaArgs {
    /// Kafka's brokers, as HOST:PORT,... [default: the local Kafka of the data folder]
    #[arg(id = "kafka", long = "kafka", env = "TIDEMARK_KAFKA", value_name = "BROKERS", help_heading = KAFKA)]
    pub brokers: Option<String>,
    /// Put before the name of every topic, group and transactional id, so that deployments can share a cluster
    #[arg(long, env = "TIDEMARK_TOPIC_PREFIX", value_name = "PREFIX", value_parser = topic_prefix, help_heading = KAFKA)]
    pub topic_prefix: Option<String>,
    #[command(flatten)]
    pub security: KafkaSecurity,
}

/// For the topics that are created from now on.
#[derive(Args)]
pub struct NewTopicArgs {
    /// Replicas of each new topic [default: 3, or one on each broker of a smaller cluster]
    #[arg(long, env = "TIDEMARK_REPLICAS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=100), help_heading = KAFKA)]
    replicas: Option<u16>,
    /// A setting for every new topic, in place of Tidemark's own; with no VALUE, the brokers' default. May be repeated
    #[arg(long, env = "TIDEMARK_TOPIC_PROPERTY", value_name = "KEY=VALUE", value_delimiter = ';', value_parser = property, help_heading = KAFKA)]
    topic_property: Vec<(String, String)>,
}

impl NewTopicArgs {
    pub fn options(&self) -> TopicOptions {
        TopicOptions { replicas: self.replicas, properties: self.topic_property.clone() }
    }
}

#[derive(Args)]
pub struct RegistryArg {
    /// Register Avro schemas in this schema registry, and use its ids; like https://USER:PASSWORD@HOST:PORT
    #[arg(long, env = "TIDEMARK_SCHEMA_REGISTRY", value_name = "URL", hide_env_values = true, help_heading = KAFKA)]
    schema_registry: Option<String>,
}

impl RegistryArg {
    /// Parses the URL. That is not left to clap, whose error for a wrong URL would show the password.
    pub fn parsed(&self) -> Result<Option<SchemaRegistry>> {
        self.schema_registry.as_deref().map(str::parse).transpose().map_err(anyhow::Error::msg)
    }
}

/// A process leaves these in the data folder for other commands, all but the password.
#[derive(Args, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct KafkaSecurity {
    /// Connect over TLS, trusting the system's authorities
    #[arg(long, env = "TIDEMARK_KAFKA_TLS", value_parser = BoolishValueParser::new(), help_heading = KAFKA)]
    kafka_tls: bool,
    /// Connect over TLS, trusting only the authorities in this PEM file
    #[arg(long, env = "TIDEMARK_KAFKA_CA", value_name = "FILE", help_heading = KAFKA)]
    kafka_ca: Option<PathBuf>,
    /// Connect over TLS, and show this PEM certificate
    #[arg(long, env = "TIDEMARK_KAFKA_CERT", value_name = "FILE", requires = "kafka_key", help_heading = KAFKA)]
    kafka_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, env = "TIDEMARK_KAFKA_KEY", value_name = "FILE", requires = "kafka_cert", help_heading = KAFKA)]
    kafka_key: Option<PathBuf>,
    /// Log in as this user
    #[arg(long, env = "TIDEMARK_KAFKA_USER", value_name = "NAME", help_heading = KAFKA)]
    kafka_user: Option<String>,
    /// A file with that user's password
    #[arg(long, env = "TIDEMARK_KAFKA_PASSWORD_FILE", value_name = "FILE", help_heading = KAFKA)]
    kafka_password_file: Option<PathBuf>,
    /// The password itself; other users can see a flag, so prefer the file or the variable
    #[arg(long, env = "TIDEMARK_KAFKA_PASSWORD", value_name = "TEXT", hide_env_values = true, help_heading = KAFKA)]
    #[serde(skip)]
    kafka_password: Option<String>,
    /// How to log in
    #[arg(long, env = "TIDEMARK_KAFKA_MECHANISM", value_name = "NAME", default_value = "scram-sha-512", ignore_case = true, help_heading = KAFKA)]
    kafka_mechanism: Mechanism,
    /// A property for every librdkafka client, like client.id=sales. May be repeated
    #[arg(long, env = "TIDEMARK_KAFKA_PROPERTY", value_name = "KEY=VALUE", value_delimiter = ';', value_parser = client_property, help_heading = KAFKA)]
    kafka_property: Vec<(String, String)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
enum Mechanism {
    #[default]
    #[value(name = "scram-sha-512")]
    ScramSha512,
    #[value(name = "scram-sha-256")]
    ScramSha256,
    Plain,
}

#[derive(Args)]
pub struct PostgresArgs {
    /// Like postgresql://USER@HOST:PORT/DATABASE?sslmode=verify-full [default: the local Postgres of the data folder]
    #[arg(id = "postgres", long = "postgres", env = "TIDEMARK_POSTGRES", value_name = "URL", hide_env_values = true, help_heading = POSTGRES)]
    pub url: Option<String>,
    /// A file with the password, read again for each connection
    #[arg(id = "postgres-password-file", long = "postgres-password-file", env = "TIDEMARK_POSTGRES_PASSWORD_FILE", value_name = "FILE", help_heading = POSTGRES)]
    pub password_file: Option<PathBuf>,
}

impl KafkaSecurity {
    pub fn brokers(&self, addresses: &str) -> Result<Brokers> {
        let identity = self.kafka_cert.clone().zip(self.kafka_key.clone());
        let tls = self.uses_tls().then(|| Tls { authority: self.kafka_ca.clone(), identity });
        let has_password = self.kafka_password.is_some() || self.kafka_password_file.is_some();
        ensure!(self.kafka_user.is_some() || !has_password, "a password for Kafka needs --kafka-user");
        let login = self.kafka_user.as_ref().map(|user| self.login(user)).transpose()?;
        Ok(Brokers { addresses: addresses.to_owned(), tls, login, client_properties: self.kafka_property.clone() })
    }

    /// Returns these flags if they name TLS or a user. Otherwise returns the flags that a running process was given,
    /// with the password, password file and properties of these flags on top.
    pub fn or(&self, running: &Self) -> Self {
        if self.uses_tls() || self.kafka_user.is_some() {
            return self.clone();
        }
        let kafka_password_file = self.kafka_password_file.clone().or(running.kafka_password_file.clone());
        let kafka_property = [&running.kafka_property[..], &self.kafka_property].concat();
        Self { kafka_password: self.kafka_password.clone(), kafka_password_file, kafka_property, ..running.clone() }
    }

    /// Returns a copy whose paths are valid in any working folder.
    pub fn with_absolute_paths(&self) -> std::io::Result<Self> {
        let mut flags = self.clone();
        for path in [&mut flags.kafka_ca, &mut flags.kafka_cert, &mut flags.kafka_key, &mut flags.kafka_password_file] {
            *path = path.as_ref().map(std::path::absolute).transpose()?;
        }
        Ok(flags)
    }

    fn uses_tls(&self) -> bool {
        self.kafka_tls || self.kafka_ca.is_some() || self.kafka_cert.is_some()
    }

    fn login(&self, user: &str) -> Result<Login> {
        let mechanism = match self.kafka_mechanism {
            Mechanism::ScramSha512 => "SCRAM-SHA-512",
            Mechanism::ScramSha256 => "SCRAM-SHA-256",
            Mechanism::Plain => "PLAIN",
        };
        let is_exposed = self.kafka_mechanism == Mechanism::Plain && !self.uses_tls();
        ensure!(!is_exposed, "the mechanism plain sends the password as it is; add --kafka-tls or --kafka-ca");
        let password = match (&self.kafka_password, &self.kafka_password_file) {
            (Some(password), _) => password.clone(),
            (None, file) => {
                let file =
                    file.as_ref().context("Kafka's user needs --kafka-password-file or TIDEMARK_KAFKA_PASSWORD")?;
                let text = std::fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
                text.trim_end_matches(['\r', '\n']).to_owned()
            }
        };
        Ok(Login { mechanism: mechanism.to_owned(), user: user.to_owned(), password })
    }
}
