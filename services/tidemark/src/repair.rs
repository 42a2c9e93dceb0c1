//! Repairs a model's table: `tidemark restore` republishes an earlier version, and `tidemark rebuild` recomputes it.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_schema::Table;
use tidemark_types::counted;

use crate::cli::{ModelMemoryArg, RestoreArgs};
use crate::data_folder::DataFolder;
use crate::{deployment, run};

pub async fn restore(args: &RestoreArgs) -> Result<ExitCode> {
    let data = DataFolder::open(&args.location.data.path)?;
    let (pipeline, product) = deployment::lake_table(&args.table, &args.location)?;
    let table = &product.table;
    ensure!(
        product.model.is_some(),
        "{table} is fed from a topic, and only a model can be set back; see `tidemark rebuild`"
    );
    let restoring = async |lake: &Lake| {
        let restored = tidemark_models::restore(lake, table, args.as_of).await?;
        let rows = counted(restored.rows, "row");
        let version = restored.restored.unwrap_or_default();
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

/// Makes the change, and prints the line that it returns. A folder of `run` has no analytics service to recompute the
/// model and those that read it, so there this also runs a pass of the models.
async fn repair(
    pipeline: &Pipeline,
    data: &DataFolder,
    memory: &ModelMemoryArg,
    change: impl AsyncFnOnce(&Lake) -> Result<String>,
) -> Result<ExitCode> {
    let lock = run::lock_if_owner(data)?;
    writeln!(std::io::stdout(), "{}", change(&data.lake()?).await?)?;
    // Only a folder of `run` has a lock.
    if lock.is_none() {
        return Ok(ExitCode::SUCCESS);
    }
    let is_stdout_taken = false;
    let succeeded = run::models(pipeline, data, memory, is_stdout_taken).await?;
    Ok(crate::exit_code(succeeded))
}
