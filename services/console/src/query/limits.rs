//! The limits that a query's worker process puts on itself.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::time::Duration;

/// The exit code of a worker that has passed its memory limit.
pub(super) const OUT_OF_MEMORY: i32 = 3;
/// The process may use `--query-memory` twice, once for the operators and once for the result, and this much more for
/// plans, decoded pages, and what expressions build.
const OVERHEAD_BYTES: usize = 256 << 20;
/// In this time a process can grow by only some tens of megabytes, which bounds how far it overshoots its limit.
const MEASURE_EVERY: Duration = Duration::from_millis(10);
/// On a busy machine, a query at this niceness gets a third of the CPU time that ingest or a model gets.
const NICENESS: c_int = 5;

// SAFETY: these are as `unistd.h` declares them, and they take any number.
unsafe extern "C" {
    safe fn nice(increment: c_int) -> c_int;
    /// Unlike `exit`, it runs no handlers under the feet of the threads that are still computing.
    safe fn _exit(code: c_int) -> !;
}

/// Has the process end when it uses too much memory, or when the service that started it has gone. Also lowers its
/// priority.
pub(super) fn impose(query_memory: usize) {
    let limit = query_memory.saturating_mul(2).saturating_add(OVERHEAD_BYTES);
    // Memory is polled, and not capped with `RLIMIT_AS`: that would count the stacks and the allocator's reserves,
    // which are mostly never touched.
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
    // On Linux, `nice` applies to this thread and to those that it starts from now on, so the two threads above keep
    // their priority.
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
