//! `tidemark up`, and each service on its own: the same process with more or fewer parts.

mod disks;
mod listen;
mod relay;
mod services;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::Router;
use listen::Listening;
use services::Services;
use tidemark_analytics::Analytics;
use tidemark_config::Pipeline;
use tidemark_console::{Console, Limits};
use tidemark_ingest::{Ingest, Settings};
use tidemark_kafka::Cluster;
use tidemark_postgres::Database;
use tidemark_telemetry::{Health, metrics};
use tidemark_workers::{Worker, Workers};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::cli::ServeArgs;
use crate::data_folder::{DataFolder, Owner, allowance};
use crate::infra::{self, LocalServers, Wanted};
use crate::instance::{self, Card, Instance};
use crate::{check, signals};

/// The part of `/readyz` that stands for everything before the workers run.
const START_UP: &str = "start-up";
const REQUESTS_GRACE: Duration = Duration::from_secs(10);
const WORKERS_GRACE: Duration = Duration::from_secs(15);
/// In times its memory.
const SPILL_OF_A_QUERY: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Up,
    Ingest,
    Processor,
    Sink,
    Registrar,
    Analytics,
    Console,
}

impl Role {
    const SERVICES: [Self; 6] =
        [Self::Ingest, Self::Processor, Self::Sink, Self::Registrar, Self::Analytics, Self::Console];

    fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Ingest => "ingest",
            Self::Processor => "processor",
            Self::Sink => "sink",
            Self::Registrar => "registrar",
            Self::Analytics => "analytics",
            Self::Console => "console",
        }
    }

    fn needs_kafka(self) -> bool {
        !matches!(self, Self::Analytics | Self::Console)
    }

    fn needs_postgres(self) -> bool {
        matches!(self, Self::Up | Self::Sink | Self::Registrar | Self::Analytics)
    }

    fn runs(self, service: Self) -> bool {
        self == service || self == Self::Up
    }
}

struct Process {
    role: Role,
    args: ServeArgs,
    pipelines: Arc<[Pipeline]>,
    data: DataFolder,
    instance: Instance,
    health: Health,
    workers: Workers,
    ingest: Option<Arc<Ingest>>,
    console: Option<Arc<Console>>,
    servers: LocalServers,
}

pub async fn serve(role: Role, mut args: ServeArgs) -> Result<ExitCode> {
    let stop = signals::stop_requested()?;
    args.pipelines = check::find(&args.pipelines);
    let pipelines = check::load_together(&args.pipelines)?;
    let listening = Listening::bind(&args.http).await?;
    let (mut process, url) = (Process::new(role, args, pipelines.into()).await?, listening.url.clone());
    let (pages, api) = process.routes(&stop)?;
    let http = tokio::spawn(listening.serve(process.health.clone(), pages, api, stop.clone()));

    let outcome = process.run(url, &stop).await;

    // In this order, so that requests can still commit, and the last commits still find their servers.
    stop.cancel();
    let answered = tokio::time::timeout(REQUESTS_GRACE, http).await.is_ok();
    if !(process.workers.stop(WORKERS_GRACE).await && answered) {
        warn!("some work did not end in time; whatever it had not committed will be done again");
    }
    drop(process.servers);
    outcome.map(|()| ExitCode::SUCCESS)
}

impl Process {
    async fn new(role: Role, args: ServeArgs, pipelines: Arc<[Pipeline]>) -> Result<Self> {
        let data = DataFolder::claim(&args.data.path, Owner::Services, args.lake.location.as_deref()).await?;
        let instance = Instance::claim(&data, role.name())?;
        let health = Health::default();
        health.waiting(START_UP, "starting");
        let settings = Settings {
            max_body_bytes: args.http.max_body,
            client_timeout: args.http.client_timeout,
            min_bytes_per_second: args.http.min_speed,
            reading: args.limits.options(&instance.member.folder),
            data_folder: data.path.clone(),
            lake: data.lake()?,
        };
        let ingest = role.runs(Role::Ingest).then(|| Ingest::new(Arc::clone(&pipelines), settings));
        let (workers, servers) = (Workers::new(health.clone()), LocalServers::default());
        Ok(Self { role, args, pipelines, data, instance, health, workers, ingest, console: None, servers })
    }

    /// Those that need no key, and the others.
    fn routes(&mut self, stop: &CancellationToken) -> Result<(Router, Router)> {
        let ingest = self.ingest.as_ref().map(Ingest::routes);
        if !self.role.runs(Role::Console) {
            return Ok((Router::new(), ingest.unwrap_or_default()));
        }
        if !self.args.http.has_keys()
            && self.pipelines.iter().flat_map(|it| &it.products).any(|it| !it.audience.is_empty())
        {
            warn!("some tables have `access` groups, but no key is required, so anyone can query them; see --keys");
        }
        let (flags, spill) = (&self.args.console, self.instance.member.folder.join("spill-queries"));
        let limits = Limits {
            allowance: allowance(flags.query_memory, spill, SPILL_OF_A_QUERY * flags.query_memory as u64)?,
            deadline: flags.query_timeout,
            rows: flags.query_rows.get(),
            at_once: flags.max_queries.into(),
            live_memory: flags.live_memory,
        };
        let ingest = ingest.map_or_else(|| relay::routes(flags, &self.data.path), Ok)?;
        let (lake, health, stop) = (self.data.lake()?, self.health.clone(), stop.clone());
        let settings = tidemark_console::Settings { lake, limits, ingest: ingest.clone(), health, stop };
        let console = self.console.insert(Console::new(Arc::clone(&self.pipelines), settings));
        Ok((tidemark_console::pages(), ingest.merge(console.routes())))
    }

    /// Starts everything, then waits to be stopped.
    async fn run(&mut self, url: String, stop: &CancellationToken) -> Result<()> {
        for service in Role::SERVICES.into_iter().filter(|service| self.role.runs(*service)) {
            metrics::SERVICE.with_label_values(&[service.name(), env!("CARGO_PKG_VERSION")]).set(1.0);
        }
        let lake = self.data.lake()?.folder().map(|folder| ("lake", folder.to_owned()));
        disks::report([("data", self.data.path.clone())].into_iter().chain(lake));
        let (brokers, database) = self.find_or_start_servers().await?;
        let mut card = Card {
            http: Some(url),
            kafka: brokers.clone(),
            kafka_security: self.args.kafka.security.anchored()?,
            postgres: database.as_ref().map(Database::to_string),
            postgres_password_file: self.args.postgres.password_file.as_ref().map(std::path::absolute).transpose()?,
            topic_prefix: self.args.kafka.topic_prefix.clone().unwrap_or_default(),
            pipelines: self.pipeline_paths()?,
            ..Card::new(self.role.name())
        };
        self.instance.publish(&card)?;

        let cluster =
            brokers.filter(|_| self.role != Role::Analytics).map(|brokers| self.cluster(&brokers)).transpose()?;
        if let Some(console) = &self.console {
            console.start(cluster.clone(), database.clone(), &self.workers);
        }
        if let Some(cluster) = cluster.as_ref().filter(|_| self.role == Role::Console) {
            cluster.watch(&self.workers, Worker::warn);
        }
        if let Some(cluster) = cluster.filter(|_| self.role.needs_kafka()) {
            let services = Services { process: self, cluster, database: database.clone() };
            let Some(started) = stop.run_until_cancelled(services.start()).await else { return Ok(()) };
            card.consumers = started?;
            self.instance.publish(&card)?;
        }
        if let Some(database) = database.clone().filter(|_| self.role.runs(Role::Analytics)) {
            let settings = self.data.model_settings(self.args.models.model_memory, &self.instance.member.folder)?;
            let analytics = Analytics { database, settings };
            self.pipelines.iter().for_each(|pipeline| analytics.start(pipeline, &self.workers));
        }
        self.health.ready(START_UP);

        let announcement = (self.role == Role::Up).then(|| self.announcement(&card)).transpose()?;
        tokio::spawn(announce_when_ready(self.health.clone(), card, announcement));
        let database = database.filter(|_| self.role.needs_postgres());
        tokio::select! {
            Err(refusal) = check_postgres(database) => Err(refusal),
            outcome = self.servers.watch(stop) => outcome,
        }
    }

    fn cluster(&self, brokers: &str) -> Result<Cluster> {
        let ServeArgs { kafka, new_topics, registry, .. } = &self.args;
        let cluster =
            Cluster::new(kafka.security.brokers(brokers)?, kafka.topic_prefix.as_deref().unwrap_or_default())?;
        Ok(cluster.with_topic_options(new_topics.options()).with_schema_registry(registry.parsed()?))
    }

    /// A flag wins; then the servers of `tidemark infra` in the same folder; then, for `up`, servers of its own.
    async fn find_or_start_servers(&mut self) -> Result<(Option<String>, Option<Database>)> {
        let shared =
            instance::running(&self.data.path).into_iter().find(|card| card.role == infra::ROLE).unwrap_or_default();
        let (kafka, postgres) =
            (self.args.kafka.brokers.clone().or(shared.kafka), self.args.postgres.url.clone().or(shared.postgres));
        if self.role == Role::Up {
            let wanted = Wanted { kafka: kafka.is_none(), brokers: None, postgres: postgres.is_none() };
            self.servers = LocalServers::start(&self.data.path, wanted).await?;
        }
        let (role, folder) = (self.role.name(), self.data.path.display());
        let kafka = kafka.or(self.servers.kafka());
        if kafka.is_none() && self.role.needs_kafka() {
            bail!("{role} needs Kafka: name it with --kafka, or first start `tidemark infra --data {folder}`");
        }
        let postgres = postgres.or(self.servers.postgres());
        if postgres.is_none() && self.role.needs_postgres() {
            bail!("{role} needs Postgres: name it with --postgres, or first start `tidemark infra --data {folder}`");
        }
        let database = postgres.map(|url| url.parse::<Database>()).transpose()?;
        Ok((kafka, database.map(|database| database.with_password_file(self.args.postgres.password_file.clone()))))
    }

    fn pipeline_paths(&self) -> Result<BTreeMap<String, PathBuf>> {
        self.pipelines
            .iter()
            .zip(&self.args.pipelines)
            .map(|(pipeline, path)| Ok((pipeline.name.clone(), std::path::absolute(path)?)))
            .collect()
    }

    fn announcement(&self, card: &Card) -> Result<String> {
        let [http, kafka, postgres] =
            [&card.http, &card.kafka, &card.postgres].map(|address| address.as_deref().unwrap_or_default());
        let (http, lake) = (crate::ready::reachable(http, None), self.data.lake()?);
        let mut text = format!(
            "Tidemark is up. Its console is at {http}\n  http      {http}\n  kafka     {kafka}\n  postgres  {postgres}\n"
        );
        text += &format!("  lake      {lake}\nSend rows with\n");
        let key = if self.args.http.has_keys() { " -H \"X-API-Key: $TIDEMARK_API_KEY\"" } else { "" };
        for table in self.pipelines.iter().flat_map(|pipeline| &pipeline.streams).map(|stream| &stream.table) {
            text += &format!("  curl{key} --data-binary @FILE {http}/v1/ingest/{}/{}\n", table.namespace, table.name);
        }
        for folder in
            self.pipelines.iter().flat_map(|pipeline| &pipeline.streams).filter_map(|stream| stream.folder.as_ref())
        {
            text += &format!("  cp FILE {}/\n", crate::text::shell_word(&self.data.path.join(&folder.path)));
        }
        Ok(text)
    }
}

/// Fails if Tidemark cannot work with the server. One that is away holds up nothing, so it is asked until it answers.
async fn check_postgres(database: Option<Database>) -> Result<()> {
    let Some(database) = database else { return Ok(()) };
    while let Err(error) = database.connect().await {
        if error.is_unsuitable_server() {
            return Err(error.into());
        }
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    Ok(())
}

async fn announce_when_ready(health: Health, card: Card, announcement: Option<String>) {
    while !health.readiness().ready {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    info!(http = card.http, "{} is ready", if announcement.is_some() { "every service" } else { &card.role });
    // A closed standard output is no reason to stop serving.
    let _ = std::io::stdout().write_all(announcement.unwrap_or_default().as_bytes());
}
