//! `tidemark query`.

use std::io::{BufWriter, Write};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use arrow::datatypes::{Field, Schema};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use arrow::util::pretty::pretty_format_batches_with_schema;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tidemark_lake::Lake;

use crate::cli::{Format, QueryArgs};
use crate::data_folder::DataFolder;
use crate::text;

pub async fn query(args: QueryArgs) -> Result<ExitCode> {
    let lake = match &args.lake.location {
        Some(location) => Lake::open(location)?,
        None => DataFolder::open(&args.data.path)?.lake()?,
    };
    let rows = match lake.query_with(&args.sql, args.as_of, |_| {}).await {
        Ok(rows) => rows,
        Err(error) => {
            let message =
                error.find_root().strip_backtrace().replace("'lake.", "'").replacen("Execution error: ", "", 1);
            ensure!(message.contains("not found") || message.contains("failed to resolve"), message);
            let tables = lake.tables().await?.into_iter();
            let names =
                tables.flat_map(|(pipeline, names)| names.into_iter().map(move |name| format!("{pipeline}.{name}")));
            bail!("{message}\n  tables: {}", names.collect::<Vec<_>>().join(", "))
        }
    };
    // An empty batch first, so that even a result without rows has its header.
    let rows = stream::iter([Ok(RecordBatch::new_empty(rows.schema()))]).chain(rows).map_err(anyhow::Error::from);
    let mut out = BufWriter::new(std::io::stdout().lock());
    match args.format {
        Format::Table => table(rows, &mut out).await?,
        Format::Csv => csv(rows, if args.verbatim { str::to_owned } else { text::defused }, &mut out).await?,
        Format::Json => json(rows, &mut out).await?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

async fn table(rows: impl Stream<Item = Result<RecordBatch>>, out: &mut impl Write) -> Result<()> {
    let batches: Vec<_> = rows.map(|rows| with_text(&rows?, text::inert)).try_collect().await?;
    Ok(writeln!(out, "{}", pretty_format_batches_with_schema(batches[0].schema(), &batches)?)?)
}

async fn csv(
    mut rows: impl Stream<Item = Result<RecordBatch>> + Unpin,
    text: fn(&str) -> String,
    out: &mut impl Write,
) -> Result<()> {
    let mut is_first = true;
    while let Some(rows) = rows.try_next().await? {
        let mut writer = arrow::csv::WriterBuilder::new().with_header(std::mem::take(&mut is_first)).build(Vec::new());
        writer.write(&with_text(&rows, text)?)?;
        out.write_all(&writer.into_inner())?;
    }
    Ok(())
}

/// An array, with one row to a line.
async fn json(mut rows: impl Stream<Item = Result<RecordBatch>> + Unpin, out: &mut impl Write) -> Result<()> {
    let mut before = "\n";
    write!(out, "[")?;
    while let Some(rows) = rows.try_next().await? {
        for row in tidemark_codec::json::encode(&rows)? {
            out.write_all(std::mem::replace(&mut before, ",\n").as_bytes())?;
            out.write_all(&row)?;
        }
    }
    Ok(writeln!(out, "\n]")?)
}

/// Passes every value that holds users' text through `change`. Lists and the like become text on the way.
fn with_text(rows: &RecordBatch, change: fn(&str) -> String) -> Result<RecordBatch> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (field, column) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let column: ArrayRef = if field.data_type().is_primitive() || field.data_type() == &DataType::Boolean {
            Arc::clone(column)
        } else {
            let shown = ArrayFormatter::try_new(column, &FormatOptions::default())?;
            Arc::new(StringArray::from_iter_values((0..column.len()).map(|row| change(&shown.value(row).to_string()))))
        };
        fields.push(Field::new(field.name(), column.data_type().clone(), true));
        columns.push(column);
    }
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}
