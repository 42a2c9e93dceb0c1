//! `tidemark rebuild`.

use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tidemark_kafka::KafkaError;
use tidemark_rebuild::Rebuild;
use tokio::runtime::Handle;

use crate::cli::RebuildArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::infra::{LocalServers, Wanted};
use crate::{deployment, instance};

const WARM_UP: Duration = Duration::from_secs(60);

pub fn rebuild(mut args: RebuildArgs, runtime: &Handle) -> Result<ExitCode> {
    let (data, pipeline) = (DataFolder::open(&args.place.data.path)?, deployment::owner(&args.table, &args.place)?);
    if let Some(model) = pipeline.products.iter().find(|it| it.model.is_some() && it.table.to_string() == args.table) {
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
        writeln!(std::io::stdout(), "{}", runtime.block_on(crate::run::rebuild(window, &data, args.partial))?)?;
        return Ok(ExitCode::SUCCESS);
    }
    // `up` refuses a changed window, and takes its own servers down with it.
    let is_down = args.kafka.brokers.is_none() && instance::running(&data.path).is_empty();
    let has = |server| is_down && data.path.join(server).is_dir();
    let wanted =
        Wanted { kafka: has("kafka"), brokers: None, postgres: has("postgres") && args.postgres.url.is_none() };
    let servers = runtime.block_on(LocalServers::start(&data.path, wanted))?;
    args.kafka.brokers = args.kafka.brokers.or(servers.kafka());
    args.postgres.url = args.postgres.url.or(servers.postgres());

    let cluster = deployment::cluster(&args.kafka, &data.path)?.with_schema_registry(args.registry.parsed()?);
    let cluster = cluster.with_topic_options(args.new_topics.options());
    let (lake, started) = (data.lake()?, Instant::now());
    let done = loop {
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
        // A broker answers before it leads its partitions again.
        let is_warming_up = servers.kafka().is_some() && started.elapsed() < WARM_UP;
        match rebuild.run(&pipeline, &args.table) {
            Err(failure) if is_warming_up && failure.downcast_ref().is_some_and(KafkaError::is_transient) => {
                std::thread::sleep(Duration::from_millis(500));
            }
            outcome => break outcome.map_err(|failure| anyhow!(failure))?,
        }
    };
    writeln!(std::io::stdout(), "{}", done.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}
