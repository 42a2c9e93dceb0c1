//! `tidemark generate`: makes up rows for a stream, and sends or prints them at a steady rate.

mod invent;
mod rows;

use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rows::RowGenerator;
use tidemark_config::Pipeline;
use tidemark_files::Input;
use tidemark_schema::Status;
use tidemark_types::nearest;

use crate::cli::GenerateArgs;
use crate::client::{Client, IngestRequest};
use crate::{deployment, report, text};

const SEND_EVERY: Duration = Duration::from_millis(100);
const MAX_ROWS_PER_REQUEST: u64 = 10_000;

pub fn generate(args: &GenerateArgs) -> Result<ExitCode> {
    let (name, stream) = args.stream.split_once('.').context("name the stream like PIPELINE.STREAM")?;
    let path = match &args.pipeline {
        Some(path) => path.clone(),
        None => deployment::pipeline_path(name, &args.data.path)?,
    };
    let pipeline = Pipeline::load(&path)?;
    let names = pipeline.streams.iter().map(|stream| stream.table.name.as_str());
    let stream = pipeline
        .stream(stream)
        .with_context(|| format!("there is no stream `{stream}`; {}", nearest(stream, names)))?;
    let sample = args.like.clone().or_else(|| rows::sample_beside(&path, &pipeline, stream));
    let mut generator = RowGenerator::new(stream, sample.as_deref(), args.seed.unwrap_or_else(rand::random))?;
    let client = if args.print { None } else { Some(Client::new(&args.client, &args.data.path, &args.stream)?) };

    let rows_in_duration = args.duration.map(|duration| (duration.as_secs_f64() * args.rate).ceil() as u64);
    let total = args.rows.unwrap_or(u64::MAX).min(rows_in_duration.unwrap_or(u64::MAX));
    let started = Instant::now();
    let mut sent = 0;
    let mut rejected = 0;
    while sent < total && args.duration.is_none_or(|duration| started.elapsed() < duration + SEND_EVERY) {
        // How many rows in all should have been sent by the end of the next pause.
        let due = ((started.elapsed() + SEND_EVERY).as_secs_f64() * args.rate).ceil() as u64;
        let count = (due.min(total) - sent).min(MAX_ROWS_PER_REQUEST);
        let lines = generator.lines(count as usize)?;
        match &client {
            _ if count == 0 => {}
            Some(client) => rejected += send(client, &args.stream, lines)?,
            None => std::io::stdout().write_all(&lines)?,
        }
        sent += count;
        if sent < total && count < MAX_ROWS_PER_REQUEST {
            std::thread::sleep(SEND_EVERY);
        }
    }
    if client.is_some() {
        let sent = text::count(sent, "row");
        let rejected = text::grouped(rejected);
        writeln!(std::io::stdout(), "{}: {sent} sent in {:.1?}, {rejected} rejected", args.stream, started.elapsed())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Posts the lines, and returns how many rows were rejected. Rejects are no error: the generator cannot check lookups,
/// so ingest may reject a row that has passed every other rule.
fn send(client: &Client<'_>, stream: &str, lines: Vec<u8>) -> Result<u64> {
    let key = uuid::Uuid::new_v4().to_string();
    let receipt = client.post(&IngestRequest { input: &Input::from(lines), name: None, query: "", key: &key })?;
    if receipt.status == Status::Refused {
        bail!("{}", report::receipt("generated rows", stream, &receipt));
    }
    Ok(receipt.rejected)
}
