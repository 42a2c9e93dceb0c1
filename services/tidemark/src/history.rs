//! `tidemark history`: lists the latest versions in a lake table's Delta log.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tidemark_delta::Version;

use crate::cli::HistoryArgs;
use crate::data_folder::DataFolder;
use crate::{deployment, text};

pub async fn history(args: &HistoryArgs) -> Result<ExitCode> {
    let data = DataFolder::open(&args.location.data.path)?;
    let (_, product) = deployment::lake_table(&args.table, &args.location)?;
    let table = &product.table;
    let log = data.lake()?.log(table).await?.with_context(|| format!("nothing has created {table} yet"))?;
    let versions = log.versions(args.limit).await?;
    let row = |Version { version, time, operation, files_added, files_removed }: Version| {
        [
            version.to_string(),
            time,
            text::escape_controls(&operation),
            files_added.to_string(),
            files_removed.to_string(),
        ]
    };
    let headings = ["version", "time", "operation", "files added", "files removed"];
    let shown = if args.json {
        serde_json::to_string_pretty(&versions)?
    } else {
        text::table(headings, versions.into_iter().map(row))
    };
    writeln!(std::io::stdout(), "{shown}")?;
    if log.history().is_none() {
        eprintln!("{table} has no `history`, so only its latest version can be read.");
    }
    Ok(ExitCode::SUCCESS)
}
