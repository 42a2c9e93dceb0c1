//! `tidemark ddl`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use indexmap::IndexSet;
use tidemark_catalog::external::{Dialect, External};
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
    let unused = std::path::absolute(args.data.path.join("lake"))?;
    let mut statements = IndexSet::new();
    for table in pipeline.lake_products().map(|product| &product.table) {
        let has_files = match lake.as_ref().filter(|_| args.dialect == Dialect::DuckDb) {
            Some(lake) => lake.log(table).await?.is_some_and(|log| log.size().files > 0),
            None => false,
        };
        let future = || unused.join(&table.namespace).join(&table.name).display().to_string();
        let address = lake.as_ref().map_or_else(future, |lake| lake.address(table));
        statements.extend(args.dialect.statements(&External { table, address, prefers_log: args.delta }, has_files));
    }
    let mut out = std::io::stdout().lock();
    for note in args.dialect.notes(args.delta) {
        writeln!(out, "-- {note}")?;
    }
    writeln!(out, "{};", Vec::from_iter(statements).join(";\n\n"))?;
    Ok(ExitCode::SUCCESS)
}
