//! What the tests share: servers, processes, and readers that we did not write.

mod browser;
mod certificates;
mod deployment;
mod frozen;
mod mail;
mod managed;
mod pooler;
mod process;
mod readers;
mod secured;
mod servers;
mod tamper;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use browser::Browser;
pub use certificates::{AUTHORITY, Identity};
pub use deployment::Deployment;
pub use frozen::unpack;
pub use mail::Inbox;
pub use pooler::Pooler;
pub use process::{Answer, Process, Ran, free_port, post, tidemark};
pub use readers::{lake_by_folder, lake_by_log, postgres, python};
pub use servers::Servers;

/// Only ever reached by a failure, so it can be generous enough for a loaded machine.
pub static PATIENCE: LazyLock<Duration> = LazyLock::new(|| Duration::from_secs(setting("TEST_PATIENCE", 240)));

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

pub fn example(file: &str) -> String {
    std::fs::read_to_string(repository().join("examples").join(file)).unwrap()
}

/// Polls until `attempt` succeeds. Its last error is the test's failure.
#[track_caller]
pub fn eventually<T, E: Debug>(mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if started.elapsed() > *PATIENCE => panic!("gave up after {:?}: {error:?}", *PATIENCE),
            Err(_) => std::thread::sleep(Duration::from_millis(100).max(started.elapsed() / 50)),
        }
    }
}

/// Compares lines. The error is short however long they are.
pub fn same(found: &[impl AsRef<str>], expected: &[impl AsRef<str>]) -> Result<(), String> {
    let line = |index| (found.get(index).map(AsRef::as_ref), expected.get(index).map(AsRef::as_ref));
    match (0..found.len().max(expected.len())).map(line).find(|(found, expected)| found != expected) {
        None => Ok(()),
        Some((was, wanted)) => {
            Err(format!("{was:?} instead of {wanted:?}; {} lines of {}", found.len(), expected.len()))
        }
    }
}

pub fn contains(text: &str, wanted: &str) -> Result<(), String> {
    if text.contains(wanted) { Ok(()) } else { Err(format!("{wanted:?} is not in {text:?}")) }
}
