//! Takes partitions with their start offsets, and gives their committed messages, decoded on the fetch threads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fetch_thread::{Cursor, FetchThread};
use crate::{Address, Brokers, FetchError, Message};

const CHANNEL_CAPACITY: usize = 3;

/// What the caller supplies to a [`Fetcher`]: it finds the partitions' leaders, and collects and decodes their
/// messages. Each fetch thread works with a clone.
pub trait Source: Clone + Send + 'static {
    /// The decoded form of some consecutive messages of a partition, such as a batch of rows.
    type Taken: Send;

    /// The leader of each partition that has one now. `None` if that cannot be found out.
    fn leaders(&self) -> Option<BTreeMap<i32, Address>>;

    /// Collects the next committed message of the partition that is being read.
    fn add(&mut self, message: &Message<'_>);

    /// Takes all messages that have been added since the last call.
    fn take(&mut self, partition: i32) -> Option<Self::Taken>;
}

/// The result of a fetch for one partition, which may be that it has no new messages.
pub struct Delivery<T> {
    pub partition: i32,
    /// The new messages, as [`Source::take`] gave them.
    pub taken: Option<T>,
    /// Where reading goes on. Unlike the offset of a message, it passes over markers and gaps.
    pub next: i64,
    pub end: End,
}

/// The end of a partition for a committed reader (its last stable offset), and when that was seen.
#[derive(Clone, Copy, Debug)]
pub struct End {
    pub offset: i64,
    pub seen: Instant,
}

/// What a fetch thread sends to the [`Fetcher`] at one time.
pub(crate) type FetchResult<T> = Result<Vec<Delivery<T>>, FetchError>;

/// Reads a fixed set of partitions, and keeps retrying while a broker is away. An error is final: drop the fetcher, and
/// start another.
pub struct Fetcher<T> {
    receiver: Receiver<FetchResult<T>>,
    /// The fetch threads hold only weak references to this, and end when it is gone.
    shared: Arc<Shared<T>>,
}

/// What the fetch threads share with their [`Fetcher`].
pub(crate) struct Shared<T> {
    pub sender: SyncSender<FetchResult<T>>,
    /// For each partition that has been out of reach for long, the last cause.
    pub unreachable_partitions: Mutex<BTreeMap<i32, String>>,
}

/// A fetcher of no partitions.
impl<T> Default for Fetcher<T> {
    fn default() -> Self {
        let (sender, receiver) = mpsc::sync_channel(CHANNEL_CAPACITY);
        let shared = Arc::new(Shared { sender, unreachable_partitions: Mutex::default() });
        Self { receiver, shared }
    }
}

impl<T: Send + 'static> Fetcher<T> {
    /// `offsets` pairs each partition with the first offset to read.
    pub fn start(brokers: Arc<Brokers>, topic: &str, offsets: &[(i32, i64)], source: impl Source<Taken = T>) -> Self {
        let fetcher = Self::default();
        let cursors = offsets.iter().map(|&(partition, next)| Cursor { partition, next, failing_since: None });
        FetchThread::spawn(brokers, topic, source, cursors.collect(), Arc::downgrade(&fetcher.shared));
        fetcher
    }

    /// Returns the deliveries that are ready, after waiting up to `wait` for the first.
    pub fn receive(&self, wait: Duration) -> FetchResult<T> {
        let first = self.receiver.recv_timeout(wait).ok();
        let ready = first.into_iter().chain(self.receiver.try_iter().take(CHANNEL_CAPACITY));
        let groups = ready.collect::<Result<Vec<_>, _>>()?;
        Ok(groups.into_iter().flatten().collect())
    }

    /// One partition that has been out of reach for longer than a change of leader takes, and why. Fetching it goes on.
    pub fn trouble(&self) -> Option<(i32, String)> {
        let unreachable_partitions = self.shared.unreachable_partitions.lock();
        unreachable_partitions.first_key_value().map(|(partition, cause)| (*partition, cause.clone()))
    }
}
