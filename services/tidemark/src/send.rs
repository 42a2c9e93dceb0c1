//! `tidemark send`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use reqwest::StatusCode;
use tidemark_schema::Status;

use crate::cli::SendArgs;
use crate::client::{Client, Post, Rejected};
use crate::{file, report};

pub fn send(args: &SendArgs) -> Result<ExitCode> {
    args.files.iter().try_for_each(|path| file::check(path))?;
    let client = Client::new(&args.client, &args.data.path, &args.stream)?;
    let (query, mut all_taken) = (if args.force { "as=file&force=true" } else { "as=file" }, true);
    for path in &args.files {
        let ((input, name), what) = (file::open(path, &std::env::temp_dir())?, path.to_string_lossy());
        let post = Post { input: &input, name: name.as_deref(), query, key: &uuid::Uuid::new_v4().to_string() };
        let is_about_the_file =
            |rejected: &Rejected| [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&rejected.status);
        match client.post(&post) {
            Ok(receipt) => {
                all_taken &= receipt.status == Status::Loaded;
                let text = if args.json {
                    serde_json::to_string(&receipt)?
                } else {
                    report::receipt(&what, &args.stream, &receipt)
                };
                // A reader of our output that goes away must not keep the other files from being sent.
                let _ = writeln!(std::io::stdout(), "{text}");
            }
            Err(error) if error.downcast_ref().is_some_and(is_about_the_file) => {
                all_taken = false;
                eprintln!("error: {what}: {error}");
            }
            Err(error) => return Err(error).with_context(|| format!("cannot send {what}")),
        }
    }
    Ok(crate::exit_code(all_taken))
}
