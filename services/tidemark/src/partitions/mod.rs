//! `tidemark partitions`: lists, drops and reopens the partitions of lake tables.

mod drop;
mod list;

use std::process::ExitCode;

use anyhow::Result;
use drop::SelectedPartitions;
use tokio::runtime::Handle;

use crate::cli::PartitionsAction;

pub fn partitions(action: &PartitionsAction, runtime: &Handle) -> Result<ExitCode> {
    match action {
        PartitionsAction::List { name, location, json } => {
            runtime.block_on(list::list(name.as_deref(), location, *json))
        }
        PartitionsAction::Drop { partitions, dry_run, wait } => {
            SelectedPartitions::open(partitions, runtime)?.drop(*dry_run, *wait)
        }
        PartitionsAction::Reopen(partitions) => SelectedPartitions::open(partitions, runtime)?.reopen(),
    }?;
    Ok(ExitCode::SUCCESS)
}
