//! `tidemark ddl`: prints the statements that define a pipeline's lake tables in another query engine.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use indexmap::IndexSet;
use tidemark_catalog::external::{Dialect, ExternalTable};
use tidemark_delta::Lake;

use crate::cli::DdlArgs;
use crate::data_folder::DataFolder;
use crate::deployment;

pub async fn ddl(args: &DdlArgs) -> Result<ExitCode> {
    let pipeline = deployment::pipeline_by_name_or_path(&args.pipeline, &args.data.path)?;
    let lake = match &args.lake.location {
        Some(location) => Some(Lake::open(location)?),
        None => DataFolder::open_if_used(&args.data.path)?.map(|data| data.lake()).transpose()?,
    };
    // Where the lake will be, if the data folder has not been used yet.
    let default_lake = std::path::absolute(args.data.path.join("lake"))?;
    let mut statements = IndexSet::new();
    for table in pipeline.lake_products().map(|product| &product.table) {
        let has_files = match &lake {
            Some(lake) if args.dialect == Dialect::DuckDb => {
                lake.log(table).await?.is_some_and(|log| log.size().files > 0)
            }
            _ => false,
        };
        let address = match &lake {
            Some(lake) => lake.address(table),
            None => default_lake.join(&table.namespace).join(&table.name).display().to_string(),
        };
        let external = ExternalTable { table, address, prefers_log: args.delta };
        statements.extend(args.dialect.statements(&external, has_files));
    }
    let mut out = std::io::stdout().lock();
    for note in args.dialect.notes(args.delta) {
        writeln!(out, "-- {note}")?;
    }
    writeln!(out, "{};", Vec::from_iter(statements).join(";\n\n"))?;
    Ok(ExitCode::SUCCESS)
}
