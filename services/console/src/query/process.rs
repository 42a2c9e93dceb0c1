//! Starts a query's worker process, and reads its answer.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use super::limits::OUT_OF_MEMORY;
use super::worker::{Job, Outcome};

/// The subcommand under which this program must call [`run_query_worker`](super::run_query_worker).
pub const QUERY_WORKER: &str = "query-worker";

/// Returns the outcome, and the body of the answer if there is one. Dropping the future kills the worker.
pub(super) async fn run(mut job: Job) -> io::Result<(Outcome, Vec<u8>)> {
    // This process owns and removes the spill folder, because a worker that is killed cannot clean up.
    let spill_folder = tempfile::tempdir_in(&job.budget.spill_folder)?;
    job.budget.spill_folder = spill_folder.path().to_owned();

    let mut command = Command::new(this_program()?);
    command.arg0("tidemark").arg(QUERY_WORKER).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    // In a process group of its own, the worker does not get the terminal's Ctrl-C. The service does, and gives running
    // queries time to finish.
    let mut worker = command.process_group(0).spawn()?;
    let (Some(mut input), Some(output)) = (worker.stdin.take(), worker.stdout.take()) else {
        return Err(io::ErrorKind::BrokenPipe.into());
    };
    input.write_all(format!("{}\n", serde_json::to_string(&job)?).as_bytes()).await?;

    let mut output = BufReader::new(output);
    let mut first_line = String::new();
    let mut body = Vec::new();
    output.read_line(&mut first_line).await?;
    output.read_to_end(&mut body).await?;
    let status = worker.wait().await?;
    match status.code() {
        Some(0) => Ok((serde_json::from_str(&first_line)?, body)),
        Some(OUT_OF_MEMORY) => Ok((Outcome::out_of_memory(), Vec::new())),
        _ => Err(io::Error::other(format!("the query's process has ended with {status}; the log has the details"))),
    }
}

/// The path of this program. On Linux it is the very file that is running, even if an upgrade has since put another
/// in its place.
fn this_program() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}
