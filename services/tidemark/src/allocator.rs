//! mimalloc, for librdkafka too, and its two settings.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, in milliseconds. The crate has no name for it.
const PURGE_DELAY: c_int = 15;

// SAFETY: these are as `mimalloc.h` declares them, and they ignore an option that is out of range.
unsafe extern "C" {
    safe fn mi_option_set_default(option: c_int, value: c_long);
    #[cfg(test)]
    safe fn mi_option_get(option: c_int) -> c_long;
}

/// With a thread for each Kafka client, huge pages nearly double the memory in use.
pub fn avoid_huge_pages() {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// For the services, whose memory otherwise grows to three times what they use under a long load. Returning it at once
/// would cost a third of their time in page faults. `MIMALLOC_PURGE_DELAY` still has the last word.
pub fn return_memory_soon() {
    mi_option_set_default(PURGE_DELAY, 100);
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_number_is_that_of_the_option_whose_default_is_a_second() {
        assert_eq!(super::mi_option_get(super::PURGE_DELAY), 1000);
    }
}
