//! Turns SIGTERM and Ctrl-C into a request to stop.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::info;

/// A token that SIGTERM or Ctrl-C cancels. A second signal ends the process at once. That is as safe as a crash:
/// whatever was not committed is done again.
pub fn stop_requested() -> Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            info!("stopping");
            token.cancel();
        }
    });
    Ok(stop)
}
