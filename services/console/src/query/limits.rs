//! The limits that a query's worker process puts on itself.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::time::Duration;

/// The exit code of a worker that has passed its memory limit.
pub(super) const OUT_OF_MEMORY: i32 = 3;
/// Memory beside what the operators and the result may each take: for plans, decoded pages, and what expressions build.
const OVERHEAD_BYTES: usize = 256 << 20;
/// Memory cannot be filled by more than some tens of megabytes in this time.
const MEASURE_EVERY: Duration = Duration::from_millis(10);
/// On a busy machine, a query then gets a third of the time that ingest or a model would.
const NICENESS: c_int = 5;

// SAFETY: these are as `unistd.h` declares them, and they take any number.
unsafe extern "C" {
    safe fn nice(increment: c_int) -> c_int;
    /// Unlike `exit`, it runs no handlers under the feet of the threads that are still computing.
    safe fn _exit(code: c_int) -> !;
}

/// Ends the process when it has too much memory, or when the service that started it has gone.
pub(super) fn impose(query_memory: usize) {
    let limit = query_memory.saturating_mul(2).saturating_add(OVERHEAD_BYTES);
    // A limit on address space would count the stacks and the allocator's reserves, which are mostly never touched.
    std::thread::spawn(move || {
        while resident_bytes().is_none_or(|bytes| bytes <= limit) {
            std::thread::sleep(MEASURE_EVERY);
        }
        _exit(OUT_OF_MEMORY)
    });
    // The service holds our standard input open for as long as it wants the answer.
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        _exit(1)
    });
    // If the machine or the container runs out first, Linux is to take this process and not the service.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    // On Linux this holds for the threads that start from now on, so the two threads above keep their priority.
    nice(NICENESS);
}

/// The resident memory, without the program's own code, which all its processes share.
#[cfg(target_os = "linux")]
fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(kibibytes.trim().trim_end_matches(" kB").parse::<usize>().ok()? << 10)
}

#[cfg(not(target_os = "linux"))]
fn resident_bytes() -> Option<usize> {
    use nix::sys::resource::{UsageWho, getrusage};
    getrusage(UsageWho::RUSAGE_SELF).ok()?.max_rss().try_into().ok()
}
