//! `tidemark tail`: reads the committed messages of a table's topic, and prints their rows as JSON.

use std::io::Write;
use std::ops::ControlFlow;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::value::RawValue;
use tidemark_formats::{VersionedAvroDecoder, ipc, json};
use tidemark_kafka::{ReadScope, Record};
use tidemark_types::{nearest, printable};
use tracing::warn;

use crate::cli::TailArgs;
use crate::{deployment, text};

pub fn tail(args: &TailArgs) -> Result<ExitCode> {
    let cluster = deployment::cluster(&args.kafka, &args.data.path)?;
    let registrations = cluster.registrations()?;
    let registration = registrations.get(&args.table).with_context(|| {
        // Internal tables, such as `shop._loads`, are not suggested.
        let tables = registrations.keys().map(String::as_str).filter(|name| !name.contains("._"));
        format!("there is no stream or window `{}`; {}", args.table, nearest(&args.table, tables))
    })?;
    let scope = match (args.new, args.no_follow) {
        (true, _) => ReadScope::New,
        (_, true) => ReadScope::Stored,
        _ => ReadScope::Both,
    };
    let mut avro = VersionedAvroDecoder::new(&registration.schemas);
    let mut printed = 0;
    let mut out = std::io::stdout().lock();
    cluster.read(&registration.topic, scope, |record| {
        let mut rows = as_json(&record, &avro);
        if rows.is_err() && record.value.is_some() {
            // The record's schema may have been registered after this command started.
            let latest = cluster.registrations()?.remove(&args.table);
            avro = VersionedAvroDecoder::new(&latest.map_or(Vec::new(), |latest| latest.schemas));
            rows = as_json(&record, &avro);
        }
        match rows {
            Ok(rows) => {
                for row in rows {
                    writeln!(out, "{row}")?;
                    printed += 1;
                    if Some(printed) == args.limit {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            Err(error) => {
                warn!(record.partition, record.offset, "not a row: {}", text::escape_controls(&error.to_string()))
            }
        }
        anyhow::Ok(ControlFlow::Continue(()))
    })?;
    Ok(ExitCode::SUCCESS)
}

fn as_json(record: &Record<'_>, avro: &VersionedAvroDecoder) -> Result<Vec<String>> {
    let objects = |rows| Ok(json::encode(&rows)?.iter().map(|row| printable(row)).collect());
    match record.value {
        // A zero byte begins the frame of an Avro message.
        Some(value @ [0, ..]) => objects(avro.decode(&[value])?.remove(0)),
        Some(value) if value.starts_with(&ipc::MAGIC) => objects(ipc::decode(value)?),
        Some(value) => Ok(vec![serde_json::from_slice::<&RawValue>(value)?.get().to_owned()]),
        None => {
            let key = record.key.and_then(|key| serde_json::from_slice::<&RawValue>(key).ok());
            Ok(vec![format!(r#"{{"_deleted":{}}}"#, key.context("it has no value")?)])
        }
    }
}
