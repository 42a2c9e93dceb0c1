//! `tidemark send`: posts files to ingest, and prints their receipts.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use reqwest::StatusCode;
use tidemark_schema::Status;

use crate::cli::SendArgs;
use crate::client::{Client, IngestRequest, RequestRejected};
use crate::{file, report};

pub fn send(args: &SendArgs) -> Result<ExitCode> {
    args.files.iter().try_for_each(|path| file::check(path))?;
    let client = Client::new(&args.client, &args.data.path, &args.stream)?;
    let query = if args.force { "as=file&force=true" } else { "as=file" };
    let mut all_loaded = true;
    for path in &args.files {
        let (input, name) = file::open(path, &std::env::temp_dir())?;
        let what = path.to_string_lossy();
        let key = uuid::Uuid::new_v4().to_string();
        let request = IngestRequest { input: &input, name: name.as_deref(), query, key: &key };
        // After an error about one file, the others are still sent. Any other error ends the command.
        let is_about_the_file = |rejected: &RequestRejected| {
            [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&rejected.status)
        };
        match client.post(&request) {
            Ok(receipt) => {
                all_loaded &= receipt.status == Status::Loaded;
                let text = if args.json {
                    serde_json::to_string(&receipt)?
                } else {
                    report::receipt(&what, &args.stream, &receipt)
                };
                // A write error is ignored: if standard output is closed, the other files must still be sent.
                let _ = writeln!(std::io::stdout(), "{text}");
            }
            Err(error) if error.downcast_ref().is_some_and(is_about_the_file) => {
                all_loaded = false;
                eprintln!("error: {what}: {error}");
            }
            Err(error) => return Err(error).with_context(|| format!("cannot send {what}")),
        }
    }
    Ok(crate::exit_code(all_loaded))
}
