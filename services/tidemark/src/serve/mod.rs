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
use listen::HttpListener;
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
use crate::data_folder::{DataFolder, Owner, query_budget};
use crate::infra::{self, LocalServers, WantedServers};
use crate::instance::{self, Instance, InstanceInfo};
use crate::{pipeline_files, signals};

/// The name under which `/readyz` reports that the process is still starting, until its workers have been started.
const START_UP: &str = "start-up";
const REQUESTS_GRACE: Duration = Duration::from_secs(10);
const WORKERS_GRACE: Duration = Duration::from_secs(15);
/// How much a query may spill to disk, as a multiple of its memory.
const QUERY_SPILL_FACTOR: u64 = 16;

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

/// One running `up`, or one running service.
struct Process {
    role: Role,
    args: ServeArgs,
    pipelines: Arc<[Pipeline]>,
    data: DataFolder,
    /// This process's own folder in the data folder, and with it its identity.
    instance: Instance,
    health: Health,
    workers: Workers,
    /// `ingest` and `console` are set if the role runs them.
    ingest: Option<Arc<Ingest>>,
    console: Option<Arc<Console>>,
    /// The local Kafka and Postgres, if `up` has started them.
    servers: LocalServers,
}

pub async fn serve(role: Role, mut args: ServeArgs) -> Result<ExitCode> {
    let stop = signals::stop_requested()?;
    args.pipelines = pipeline_files::find(&args.pipelines);
    let pipelines = pipeline_files::load_together(&args.pipelines)?;
    let listener = HttpListener::bind(&args.http).await?;
    let mut process = Process::new(role, args, pipelines.into()).await?;
    let url = listener.url.clone();
    let (pages, api) = process.routes(&stop)?;
    let http = tokio::spawn(listener.serve(process.health.clone(), pages, api, stop.clone()));

    let outcome = process.run(url, &stop).await;

    // Requests end first, while the workers that commit their rows still run. Then the workers end, while the local
    // Kafka and Postgres are still there for their last commits.
    stop.cancel();
    let requests_ended = tokio::time::timeout(REQUESTS_GRACE, http).await.is_ok();
    let workers_ended = process.workers.stop(WORKERS_GRACE).await;
    if !(workers_ended && requests_ended) {
        warn!("some work did not end in time; whatever it had not committed will be done again");
    }
    drop(process.servers);
    outcome?;
    Ok(ExitCode::SUCCESS)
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
            read_options: args.limits.options(&instance.member.folder),
            data_folder: data.path.clone(),
            lake: data.lake()?,
        };
        let ingest = role.runs(Role::Ingest).then(|| Ingest::new(Arc::clone(&pipelines), settings));
        let workers = Workers::new(health.clone());
        let servers = LocalServers::default();
        Ok(Self { role, args, pipelines, data, instance, health, workers, ingest, console: None, servers })
    }

    /// Returns the routes that need no key, and the routes that do.
    fn routes(&mut self, stop: &CancellationToken) -> Result<(Router, Router)> {
        let ingest = self.ingest.as_ref().map(Ingest::routes);
        if !self.role.runs(Role::Console) {
            return Ok((Router::new(), ingest.unwrap_or_default()));
        }
        let has_groups =
            self.pipelines.iter().flat_map(|pipeline| &pipeline.products).any(|product| !product.audience.is_empty());
        if has_groups && !self.args.http.has_keys() {
            warn!("some tables have `access` groups, but no key is required, so anyone can query them; see --keys");
        }
        let flags = &self.args.console;
        let spill_folder = self.instance.member.folder.join("spill-queries");
        let max_spilled = QUERY_SPILL_FACTOR * flags.query_memory as u64;
        let limits = Limits {
            budget: query_budget(flags.query_memory, spill_folder, max_spilled)?,
            deadline: flags.query_timeout,
            rows: flags.query_rows.get(),
            at_once: flags.max_queries.into(),
            live_memory: flags.live_memory,
        };
        let ingest = match ingest {
            Some(routes) => routes,
            None => relay::routes(flags, &self.data.path)?,
        };
        let settings = tidemark_console::Settings {
            lake: self.data.lake()?,
            limits,
            ingest: ingest.clone(),
            health: self.health.clone(),
            stop: stop.clone(),
        };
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
        let mut info = InstanceInfo {
            http: Some(url),
            kafka: brokers.clone(),
            kafka_security: self.args.kafka.security.with_absolute_paths()?,
            postgres: database.as_ref().map(Database::to_string),
            postgres_password_file: self.args.postgres.password_file.as_ref().map(std::path::absolute).transpose()?,
            topic_prefix: self.args.kafka.topic_prefix.clone().unwrap_or_default(),
            pipelines: self.pipeline_paths()?,
            ..InstanceInfo::new(self.role.name())
        };
        self.instance.publish(&info)?;

        let cluster = match brokers {
            Some(brokers) if self.role != Role::Analytics => Some(self.cluster(&brokers)?),
            _ => None,
        };
        if let Some(console) = &self.console {
            console.start(cluster.clone(), database.clone(), &self.workers);
        }
        // The console can answer queries without Kafka, so an outage is only a warning, and leaves it ready.
        if self.role == Role::Console
            && let Some(cluster) = &cluster
        {
            cluster.watch(&self.workers, Worker::warn);
        }
        if let Some(cluster) = cluster
            && self.role.needs_kafka()
        {
            let services = Services { process: self, cluster, database: database.clone() };
            let Some(started) = stop.run_until_cancelled(services.start()).await else { return Ok(()) };
            info.consumers = started?;
            self.instance.publish(&info)?;
        }
        if self.role.runs(Role::Analytics)
            && let Some(database) = database.clone()
        {
            let settings = self.data.model_settings(self.args.models.model_memory, &self.instance.member.folder)?;
            let analytics = Analytics { database, settings };
            self.pipelines.iter().for_each(|pipeline| analytics.start(pipeline, &self.workers));
        }
        self.health.ready(START_UP);

        let announcement = if self.role == Role::Up { Some(self.announcement(&info)?) } else { None };
        tokio::spawn(announce_when_ready(self.health.clone(), info, announcement));
        let database = if self.role.needs_postgres() { database } else { None };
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

    /// Returns Kafka's brokers and the database. A flag comes first; then the servers of `tidemark infra` in the same
    /// folder; then, for `up`, servers that this process starts.
    async fn find_or_start_servers(&mut self) -> Result<(Option<String>, Option<Database>)> {
        let shared =
            instance::running(&self.data.path).into_iter().find(|info| info.role == infra::ROLE).unwrap_or_default();
        let kafka = self.args.kafka.brokers.clone().or(shared.kafka);
        let postgres = self.args.postgres.url.clone().or(shared.postgres);
        if self.role == Role::Up {
            let wanted = WantedServers { kafka: kafka.is_none(), brokers: None, postgres: postgres.is_none() };
            self.servers = LocalServers::start(&self.data.path, wanted).await?;
        }
        let role = self.role.name();
        let folder = self.data.path.display();
        let kafka = kafka.or(self.servers.kafka());
        if kafka.is_none() && self.role.needs_kafka() {
            bail!("{role} needs Kafka: name it with --kafka, or first start `tidemark infra --data {folder}`");
        }
        let postgres = postgres.or(self.servers.postgres());
        if postgres.is_none() && self.role.needs_postgres() {
            bail!("{role} needs Postgres: name it with --postgres, or first start `tidemark infra --data {folder}`");
        }
        let Some(url) = postgres else { return Ok((kafka, None)) };
        let password_file = self.args.postgres.password_file.clone();
        Ok((kafka, Some(url.parse::<Database>()?.with_password_file(password_file))))
    }

    fn pipeline_paths(&self) -> Result<BTreeMap<String, PathBuf>> {
        self.pipelines
            .iter()
            .zip(&self.args.pipelines)
            .map(|(pipeline, path)| Ok((pipeline.name.clone(), std::path::absolute(path)?)))
            .collect()
    }

    fn announcement(&self, info: &InstanceInfo) -> Result<String> {
        let http = crate::ready::reachable(info.http.as_deref().unwrap_or_default(), None);
        let kafka = info.kafka.as_deref().unwrap_or_default();
        let postgres = info.postgres.as_deref().unwrap_or_default();
        let lake = self.data.lake()?;
        let mut text = format!(
            "Tidemark is up. Its console is at {http}\n  http      {http}\n  kafka     {kafka}\n  postgres  {postgres}\n"
        );
        text += &format!("  lake      {lake}\nSend rows with\n");
        let key = if self.args.http.has_keys() { " -H \"X-API-Key: $TIDEMARK_API_KEY\"" } else { "" };
        let streams = || self.pipelines.iter().flat_map(|pipeline| &pipeline.streams);
        for table in streams().map(|stream| &stream.table) {
            text += &format!("  curl{key} --data-binary @FILE {http}/v1/ingest/{}/{}\n", table.namespace, table.name);
        }
        for folder in streams().filter_map(|stream| stream.folder.as_ref()) {
            text += &format!("  cp FILE {}/\n", crate::text::shell_word(&self.data.path.join(&folder.path)));
        }
        Ok(text)
    }
}

/// Fails if the Postgres server is one that Tidemark cannot work with. A server that cannot be reached is no failure:
/// this runs beside the services, and tries again until the server answers.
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

async fn announce_when_ready(health: Health, info: InstanceInfo, announcement: Option<String>) {
    while !health.readiness().ready {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    info!(http = info.http, "{} is ready", if announcement.is_some() { "every service" } else { &info.role });
    // A closed standard output is no reason to stop serving.
    let _ = std::io::stdout().write_all(announcement.unwrap_or_default().as_bytes());
}
