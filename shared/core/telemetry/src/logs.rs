//! Sets up logging, as text or JSON, from a level or a filter.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::ParseError;

/// Logs go to standard error. `filter` is a level for Tidemark's own crates, or else `tracing` directives.
pub fn init(filter: &str, json: bool) -> Result<(), ParseError> {
    let filter = match filter {
        "error" | "warn" | "info" | "debug" | "trace" => EnvFilter::try_new(format!("error,tidemark={filter}"))?,
        directives => EnvFilter::try_new(directives)?,
    };
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if json {
        logs.json().flatten_event(true).init();
    } else {
        logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init();
    }
    Ok(())
}
