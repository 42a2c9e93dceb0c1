//! Makes mimalloc the allocator, for librdkafka too, and tunes two of its settings.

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

/// Turns off transparent huge pages.
/// With a thread for each Kafka client, huge pages nearly double the memory in use.
pub fn avoid_huge_pages() {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// Has freed memory returned to the system after 100 ms. Otherwise a service grows to three times what it uses under a
/// long load, while returning memory at once would cost a third of its time in page faults. `MIMALLOC_PURGE_DELAY`
/// overrides this.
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
