//! `tidemark tail`.

use std::io::Write;
use std::ops::ControlFlow;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tidemark_codec::{AvroDecoder, json};
use tidemark_kafka::{Extent, Record};
use tidemark_pipeline::nearest;
use tidemark_values::printable;
use tracing::warn;

use crate::cli::TailArgs;
use crate::{deployment, text};

pub fn tail(args: &TailArgs) -> Result<ExitCode> {
    let cluster = deployment::cluster(&args.kafka, &args.data.path)?;
    let registrations = cluster.registrations()?;
    let registration = registrations.get(&args.table).with_context(|| {
        let tables = registrations.keys().map(String::as_str).filter(|name| !name.contains("._"));
        format!("there is no stream or window `{}`; {}", args.table, nearest(&args.table, tables))
    })?;
    let extent = match (args.new, args.no_follow) {
        (true, _) => Extent::New,
        (_, true) => Extent::Stored,
        _ => Extent::Both,
    };
    let (mut avro, mut printed) = (registration.avro.clone().map(AvroDecoder::new), 0);
    let mut out = std::io::stdout().lock();
    cluster.read(&registration.topic, extent, |record| {
        match as_json(&record, avro.as_mut()) {
            Ok(row) => {
                writeln!(out, "{row}")?;
                printed += 1;
            }
            Err(error) => warn!(record.partition, record.offset, "not a row: {}", text::inert(&error.to_string())),
        }
        anyhow::Ok(if Some(printed) == args.limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(ExitCode::SUCCESS)
}

fn as_json(record: &Record<'_>, avro: Option<&mut AvroDecoder>) -> Result<String> {
    let value = record.value.context("it has no value")?;
    match avro {
        Some(avro) => Ok(printable(&json::encode(&avro.decode(&[value])?)?.concat())),
        None => Ok(serde_json::from_slice::<&serde_json::value::RawValue>(value)?.get().to_owned()),
    }
}
