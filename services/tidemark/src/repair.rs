//! `tidemark restore`, and `tidemark rebuild` of a model.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_schema::Table;
use tidemark_types::counted;

use crate::cli::{ModelMemoryArg, RestoreArgs};
use crate::data_folder::{DataFolder, Owner};
use crate::{deployment, run};

pub async fn restore(args: &RestoreArgs) -> Result<ExitCode> {
    let (data, (pipeline, product)) =
        (DataFolder::open(&args.place.data.path)?, deployment::lake_table(&args.table, &args.place)?);
    let table = &product.table;
    ensure!(
        product.model.is_some(),
        "{table} is fed from a topic, and only a model can be set back; see `tidemark rebuild`"
    );
    let restoring = async |lake: &Lake| {
        let restored = tidemark_models::restore(lake, table, args.as_of).await?;
        let (rows, version) = (counted(restored.rows, "row"), restored.restored.unwrap_or_default());
        Ok(format!("{table} has the {rows} of version {version} again, until its inputs or its SQL next change"))
    };
    repair(&pipeline, &data, &args.models, restoring).await
}

pub async fn recompute(
    pipeline: &Pipeline,
    table: &Arc<Table>,
    data: &DataFolder,
    memory: &ModelMemoryArg,
) -> Result<ExitCode> {
    let invalidating = async |lake: &Lake| {
        tidemark_models::invalidate(lake, table).await?;
        Ok(format!("{table} will be computed anew"))
    };
    repair(pipeline, data, memory, invalidating).await
}

/// Where no service would follow the change, a round of the models does.
async fn repair(
    pipeline: &Pipeline,
    data: &DataFolder,
    memory: &ModelMemoryArg,
    change: impl AsyncFnOnce(&Lake) -> Result<String>,
) -> Result<ExitCode> {
    let lock = (data.owner() == Owner::Run).then(|| run::lock(data)).transpose()?;
    writeln!(std::io::stdout(), "{}", change(&data.lake()?).await?)?;
    Ok(crate::exit_code(lock.is_none() || run::models(pipeline, data, memory, false).await?))
}
