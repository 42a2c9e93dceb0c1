//! Takes a model's published rows and updates its copies: its table in Postgres, and its exports. Each copy records
//! which run it has, so whatever a crash has cut short is done again, and nothing else is.

use futures::TryStreamExt;
use tidemark_config::{Export, ExportFormat, Product};
use tidemark_delta::{Lake, Writer};
use tidemark_formats::export::{Encoder, Format};
use tidemark_postgres::Client;
use tidemark_postgres::whole::{self, Edition};

use crate::{ModelError, Publication, Settings};

pub(crate) async fn deliver(
    product: &Product,
    writer: &mut Writer,
    settings: &Settings,
    postgres: Option<&mut Client>,
) -> Result<(), ModelError> {
    // The model's columns have changed, and the lake still has the old ones. The copies wait for the first new run.
    if writer.has_other_columns() {
        return Ok(());
    }
    let table = &product.table;
    // Every copy is attempted even if one fails, and the first error is returned at the end.
    let mut outcomes = Vec::new();
    if table.sinks.postgres
        && let Some(client) = postgres
    {
        let edition = Edition { number: writer.edition().await?, lake_id: writer.log().id().to_owned() };
        outcomes.push(
            whole::replace(client, table, &edition, writer.reader().all_rows(writer.log()).err_into::<ModelError>())
                .await,
        );
    }
    if let Some(Publication { run_id, .. }) = Publication::latest(writer.log()).await? {
        for to in product.model.iter().flat_map(|model| &model.exports) {
            let outcome = export(product, writer, to, settings, &run_id).await;
            outcomes.push(outcome.map_err(|cause| ModelError::Export { to: to.to_string(), cause: cause.into() }));
        }
    }
    outcomes.into_iter().collect()
}

async fn export(
    product: &Product,
    writer: &Writer,
    to: &Export,
    settings: &Settings,
    run_id: &str,
) -> Result<(), ModelError> {
    let store = Lake::open(&to.location(&settings.data_folder))?;
    let file = store.file(&to.file)?;
    // This file has the id of the run that was last exported.
    let run_file = store.file(&format!(".{}.run", to.file))?;
    if run_file.read().await?.is_some_and(|exported| exported == run_id) && file.exists().await? {
        return Ok(());
    }
    let format = match to.format {
        ExportFormat::Parquet => Format::Parquet,
        ExportFormat::Json => Format::Json,
        ExportFormat::JsonLines => Format::JsonLines,
        ExportFormat::Csv => Format::Csv,
    };
    let mut encoder = Encoder::new(format, &product.table.schema())?;
    let mut upload = file.upload();
    let mut batches = writer.reader().all_rows(writer.log());
    while let Some(rows) = batches.try_next().await? {
        upload.put(encoder.write(&rows)?).await?;
    }
    upload.put(encoder.finish()?).await?;
    tidemark_failpoint::hit_in("export.before-finish", &product.table.name);
    upload.finish().await?;
    Ok(run_file.write(run_id.into()).await?)
}
