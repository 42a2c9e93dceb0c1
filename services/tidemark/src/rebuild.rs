//! `tidemark rebuild`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use tidemark_pipeline::Pipeline;
use tidemark_rebuild::Rebuild;
use tokio::runtime::Handle;

use crate::cli::RebuildArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::deployment;

pub fn rebuild(args: &RebuildArgs, runtime: &Handle) -> Result<ExitCode> {
    let data = DataFolder::open(&args.data.path)?;
    ensure!(
        data.owner() == Owner::Services,
        "{} belongs to `tidemark run`. To compute a window anew, delete {} and repeat any `tidemark run` there",
        data.path.display(),
        data.lake()?.root().join(args.table.replace('.', "/")).display()
    );
    let (name, _) = args.table.split_once('.').context("name a table like PIPELINE.NAME")?;
    let pipeline = match &args.pipeline {
        Some(path) => Pipeline::load(path)?,
        None => deployment::pipeline(name, &data.path)?,
    };
    let scratch = tempfile::Builder::new().prefix("rebuild-").tempdir_in(&data.path)?;
    let rebuild = Rebuild {
        cluster: &deployment::cluster(&args.kafka, &data.path)?,
        lake: &data.lake()?,
        postgres: runtime.block_on(deployment::postgres(&args.postgres, &data.path))?,
        partial: args.partial,
        scratch: scratch.path(),
        runtime,
    };
    writeln!(
        std::io::stdout(),
        "{}",
        rebuild.run(&pipeline, &args.table).map_err(|failure| anyhow!(failure))?.join("\n")
    )?;
    Ok(ExitCode::SUCCESS)
}
