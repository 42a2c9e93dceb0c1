//! `tidemark rebuild`: recomputes a model or a window, or repairs a table. Starts the local servers if they are down.

use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tidemark_kafka::KafkaError;
use tidemark_rebuild::Rebuild;
use tokio::runtime::Handle;

use crate::cli::RebuildArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::infra::{LocalServers, WantedServers};
use crate::{deployment, instance};

/// How long transient errors are retried after this command has started a local Kafka.
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(60);

pub fn rebuild(mut args: RebuildArgs, runtime: &Handle) -> Result<ExitCode> {
    let data = DataFolder::open(&args.location.data.path)?;
    let pipeline = deployment::pipeline_of_table(&args.table, &args.location)?;
    let mut models = pipeline.products.iter().filter(|product| product.model.is_some());
    if let Some(model) = models.find(|model| model.table.to_string() == args.table) {
        return runtime.block_on(crate::repair::recompute(&pipeline, &model.table, &data, &args.models));
    }
    if data.owner() == Owner::Run {
        let window =
            pipeline.windows.iter().find(|window| window.tables().any(|table| table.to_string() == args.table));
        let window = window.with_context(|| {
            format!(
                "{} belongs to `tidemark run`, where only a window is rebuilt, or a model, and `{}` is neither",
                data.path.display(),
                args.table
            )
        })?;
        let summary = runtime.block_on(crate::run::rebuild(window, &data, args.partial))?;
        writeln!(std::io::stdout(), "{summary}")?;
        return Ok(ExitCode::SUCCESS);
    }
    // The local servers may be down just when a rebuild is needed: `up` refuses a changed window, and stops them as it
    // exits.
    let is_down = args.kafka.brokers.is_none() && instance::running(&data.path).is_empty();
    let must_start = |server| is_down && data.path.join(server).is_dir();
    let wanted = WantedServers {
        kafka: must_start("kafka"),
        brokers: None,
        postgres: must_start("postgres") && args.postgres.url.is_none(),
    };
    let servers = runtime.block_on(LocalServers::start(&data.path, wanted))?;
    args.kafka.brokers = args.kafka.brokers.or(servers.kafka());
    args.postgres.url = args.postgres.url.or(servers.postgres());

    let cluster = deployment::cluster(&args.kafka, &data.path)?.with_schema_registry(args.registry.parsed()?);
    let cluster = cluster.with_topic_options(args.new_topics.options());
    let lake = data.lake()?;
    let started = Instant::now();
    let summaries = loop {
        let scratch = tempfile::Builder::new().prefix("rebuild-").tempdir_in(&data.path)?;
        let postgres = runtime.block_on(deployment::postgres(&args.postgres, &data.path))?;
        let rebuild = Rebuild {
            cluster: &cluster,
            lake: &lake,
            postgres,
            partial: args.partial,
            scratch: scratch.path(),
            runtime,
        };
        // A broker that has just started accepts connections before it leads its partitions, so the first attempts may
        // fail.
        let is_warming_up = servers.kafka().is_some() && started.elapsed() < WARM_UP_TIMEOUT;
        match rebuild.run(&pipeline, &args.table) {
            Err(failure) if is_warming_up && failure.downcast_ref().is_some_and(KafkaError::is_transient) => {
                std::thread::sleep(Duration::from_millis(500));
            }
            outcome => break outcome.map_err(|failure| anyhow!(failure))?,
        }
    };
    writeln!(std::io::stdout(), "{}", summaries.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}
