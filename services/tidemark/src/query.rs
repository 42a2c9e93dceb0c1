//! `tidemark query`: runs SQL over the lake, and prints the result as a table, CSV or JSON.

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use arrow::array::RecordBatch;
use arrow::util::pretty::pretty_format_batches_with_schema;
use futures::TryStreamExt;
use tidemark_delta::{Lake, QueryRows, explain, explain_with_tables};
use tidemark_formats::export::{Encoder, Format as Encoding, map_text};

use crate::cli::{Format, QueryArgs};
use crate::data_folder::DataFolder;
use crate::text;

pub async fn query(args: QueryArgs) -> Result<ExitCode> {
    let lake = match &args.lake.location {
        Some(location) => Lake::open(location)?,
        None => DataFolder::open(&args.data.path)?.lake()?,
    };
    let session = lake.session("", None)?;
    let tables = session.show_tables(args.as_of, lake.tables().await?)?;
    let rows = session.run(&args.sql).await.map_err(|error| anyhow!(explain_with_tables(&error, &tables)))?;
    let mut out = BufWriter::new(std::io::stdout().lock());
    match args.format {
        Format::Table => print_table(rows, &mut out).await?,
        Format::Csv if args.verbatim => print_encoded(rows, Encoding::VerbatimCsv, &mut out).await?,
        Format::Csv => print_encoded(rows, Encoding::Csv, &mut out).await?,
        Format::Json => print_encoded(rows, Encoding::Json, &mut out).await?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

async fn print_table(mut result: QueryRows, out: &mut impl Write) -> Result<()> {
    // An empty batch first, so that even a result without rows has its header.
    let mut batches = vec![map_text(&RecordBatch::new_empty(result.schema()), text::escape_controls)?];
    while let Some(rows) = next_batch(&mut result).await? {
        batches.push(map_text(&rows, text::escape_controls)?);
    }
    Ok(writeln!(out, "{}", pretty_format_batches_with_schema(batches[0].schema(), &batches)?)?)
}

async fn print_encoded(mut result: QueryRows, format: Encoding, out: &mut impl Write) -> Result<()> {
    let mut encoder = Encoder::new(format, &result.schema())?;
    while let Some(rows) = next_batch(&mut result).await? {
        out.write_all(&encoder.write(&rows)?)?;
    }
    Ok(out.write_all(&encoder.finish()?)?)
}

async fn next_batch(result: &mut QueryRows) -> Result<Option<RecordBatch>> {
    result.try_next().await.map_err(|error| anyhow!(explain(&error)))
}
