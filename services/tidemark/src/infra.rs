//! Starts and watches a local Kafka and Postgres, for `tidemark infra` and `tidemark up`.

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
use crate::instance::{Instance, InstanceInfo};
use crate::signals;

pub const ROLE: &str = "infra";

/// The servers that this process has started. Dropping it stops them.
#[derive(Default)]
pub struct LocalServers {
    kafka: Option<LocalKafka>,
    postgres: Option<LocalPostgres>,
}

/// Which local servers are wanted, and how many Kafka brokers. `None` means as many as last time, or one in a new
/// folder.
pub struct WantedServers {
    pub kafka: bool,
    pub brokers: Option<usize>,
    pub postgres: bool,
}

pub async fn infra(args: InfraArgs) -> Result<ExitCode> {
    let stop = signals::stop_requested()?;
    let data = DataFolder::claim(&args.data.path, Owner::Services, None).await?;
    let wanted = WantedServers { kafka: true, brokers: args.brokers.map(usize::from), postgres: true };
    let mut servers = LocalServers::start(&data.path, wanted).await?;
    let instance = Instance::claim(&data, ROLE)?;
    let kafka = servers.kafka();
    let postgres = servers.postgres();
    instance.publish(&InstanceInfo { kafka: kafka.clone(), postgres: postgres.clone(), ..InstanceInfo::new(ROLE) })?;
    writeln!(std::io::stdout(), "kafka     {}\npostgres  {}", kafka.unwrap_or_default(), postgres.unwrap_or_default())?;
    servers.watch(&stop).await?;
    Ok(ExitCode::SUCCESS)
}

impl LocalServers {
    pub async fn start(data: &Path, wanted: WantedServers) -> Result<Self> {
        let kafka_folder = data.join("kafka");
        let postgres_folder = data.join("postgres");
        let WantedServers { kafka, brokers, postgres } = wanted;
        for (name, is_wanted) in [("Kafka", kafka), ("Postgres", postgres)] {
            if is_wanted {
                info!("starting a local {name} in {}", data.display());
            }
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
            if let Some(postgres) = &mut self.postgres {
                postgres.server.check()?;
            }
            let brokers = self.kafka.iter_mut().flat_map(|kafka| &mut kafka.brokers);
            // Every broker is checked, and one that still runs is enough.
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
