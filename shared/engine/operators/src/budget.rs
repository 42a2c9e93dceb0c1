//! Takes a window's memory limit in bytes, and gives the limits on the work of one flush.

/// What a changed result takes on its way through a commit: as a partial result, a row, a message and stored state.
const BYTES_PER_RESULT: u64 = 1024;
/// Text and sets are copied about four times on that way, so this much of them weighs as a result does.
pub(crate) const HELD_BYTES_PER_RESULT: usize = 256;
/// In memory, a large group is several times its stored size. Together they get half as much as the results.
const LARGE_GROUP_FACTOR: u64 = 16;

/// The memory that a window may work in. Its groups are on disk, so this bounds only what is done between two flushes.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// How much [work](crate::Operator::work) is to be collected for one flush, and how many groups it closes.
    pub results: usize,
    /// The stored size of the large groups that stay in memory between two flushes.
    pub(crate) large_bytes: usize,
}

impl Budget {
    pub const DEFAULT_BYTES: u64 = 256 << 20;

    pub fn of_bytes(bytes: u64) -> Self {
        Self { results: (bytes / BYTES_PER_RESULT).max(1) as usize, large_bytes: (bytes / LARGE_GROUP_FACTOR) as usize }
    }

    /// The share that each of several operators gets.
    pub fn shared_by(self, operators: usize) -> Self {
        Self { results: self.results.div_ceil(operators), large_bytes: self.large_bytes / operators }
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::of_bytes(Self::DEFAULT_BYTES)
    }
}
