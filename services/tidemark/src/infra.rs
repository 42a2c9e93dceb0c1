//! `tidemark infra`, and the local servers of `tidemark up`.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use tidemark_local_servers::{LocalKafka, LocalPostgres, Server};
use tokio::task::{block_in_place, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::cli::InfraArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::instance::{Card, Instance};
use crate::signals;

pub const ROLE: &str = "infra";

/// The servers that this process has started. Dropping it stops them.
#[derive(Default)]
pub struct LocalServers {
    kafka: Option<LocalKafka>,
    postgres: Option<LocalPostgres>,
}

/// Which servers to start.
pub struct Wanted {
    pub kafka: bool,
    pub brokers: Option<usize>,
    pub postgres: bool,
}

pub async fn infra(args: InfraArgs) -> Result<ExitCode> {
    let stop = signals::stop_requested()?;
    let data = DataFolder::claim(&args.data.path, Owner::Services, None).await?;
    let wanted = Wanted { kafka: true, brokers: args.brokers.map(usize::from), postgres: true };
    let mut servers = LocalServers::start(&data.path, wanted).await?;
    let instance = Instance::claim(&data, ROLE)?;
    let (kafka, postgres) = (servers.kafka(), servers.postgres());
    instance.publish(&Card { kafka: kafka.clone(), postgres: postgres.clone(), ..Card::new(ROLE) })?;
    writeln!(std::io::stdout(), "kafka     {}\npostgres  {}", kafka.unwrap_or_default(), postgres.unwrap_or_default())?;
    servers.watch(&stop).await?;
    Ok(ExitCode::SUCCESS)
}

impl LocalServers {
    pub async fn start(data: &Path, wanted: Wanted) -> Result<Self> {
        let (kafka_folder, postgres_folder) = (data.join("kafka"), data.join("postgres"));
        let Wanted { kafka, brokers, postgres } = wanted;
        for (name, _) in [("Kafka", kafka), ("Postgres", postgres)].into_iter().filter(|(_, wanted)| *wanted) {
            info!("starting a local {name} in {}", data.display());
        }
        let (kafka, postgres) = tokio::try_join!(
            spawn_blocking(move || kafka.then(|| LocalKafka::start(&kafka_folder, brokers)).transpose()),
            spawn_blocking(move || postgres.then(|| LocalPostgres::start(&postgres_folder)).transpose()),
        )?;
        Ok(Self { kafka: kafka?, postgres: postgres? })
    }

    pub fn kafka(&self) -> Option<String> {
        self.kafka.as_ref().map(|kafka| kafka.address().to_owned())
    }

    pub fn postgres(&self) -> Option<String> {
        self.postgres.as_ref().map(|postgres| postgres.url().to_owned())
    }

    /// Waits for `stop`, and fails if Postgres or the last broker ends before that.
    pub async fn watch(&mut self, stop: &CancellationToken) -> Result<()> {
        while tokio::time::timeout(Duration::from_secs(1), stop.cancelled()).await.is_err() {
            self.postgres.iter_mut().try_for_each(|postgres| postgres.server.check())?;
            let brokers = self.kafka.iter_mut().flat_map(|kafka| &mut kafka.brokers);
            brokers.map(Server::check).reduce(Result::or).transpose()?;
        }
        Ok(())
    }
}

impl Drop for LocalServers {
    fn drop(&mut self) {
        block_in_place(|| drop((self.kafka.take(), self.postgres.take())));
    }
}
