//! Messages are sent in rounds, each with at most one request for any partition. While a partition has a request under
//! way and more messages due, librdkafka's thread spins, which took half the processor's time in large commits.

use std::collections::HashMap;

/// Within librdkafka's `batch.size`.
const BYTES_PER_PARTITION: usize = 950_000;
/// The most that a batch adds to a message without headers.
const OVERHEAD: usize = 36;
/// Enough to keep a broker busy. More would only take memory.
const MOST_MESSAGES: usize = 32_768;

/// What has been queued since all was last delivered.
#[derive(Default)]
pub(crate) struct Round {
    /// By topic and partition. The messages that leave the choice to the producer count as one partition's.
    bytes: HashMap<(String, Option<i32>), usize>,
    messages: usize,
}

impl Round {
    /// Counts in as many of the messages with these sizes as there is room for, and returns how many. An
    /// empty round takes one of any size.
    pub fn admit(&mut self, topic: &str, partition: Option<i32>, sizes: impl Iterator<Item = usize>) -> usize {
        let (bytes, before) = (self.bytes.entry((topic.to_owned(), partition)).or_default(), self.messages);
        for size in sizes.take(MOST_MESSAGES - before) {
            if *bytes > 0 && *bytes + size + OVERHEAD > BYTES_PER_PARTITION {
                break;
            }
            (*bytes, self.messages) = (*bytes + size + OVERHEAD, self.messages + 1);
        }
        self.messages - before
    }
}
