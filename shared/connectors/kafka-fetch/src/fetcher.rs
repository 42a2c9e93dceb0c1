use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::link::{Cursor, Link};
use crate::{Address, Brokers, FetchError, Message};

const HANDOVERS_AHEAD: usize = 3;

/// What a [`Fetcher`] needs from its owner. Each of its threads works with a clone.
pub trait Source: Clone + Send + 'static {
    /// What some consecutive messages of a partition become.
    type Taken: Send;

    /// Of the partitions that have one now. `None` if that cannot be found out.
    fn leaders(&self) -> Option<BTreeMap<i32, Address>>;

    fn add(&mut self, message: &Message<'_>);

    /// All that has been added since the last call.
    fn take(&mut self, partition: i32) -> Option<Self::Taken>;
}

/// News of one partition, if only that it has no messages.
pub struct Delivery<T> {
    pub partition: i32,
    pub taken: Option<T>,
    /// Where reading goes on. Unlike the offset of a message, it passes over markers and gaps.
    pub next: i64,
    pub end: End,
}

/// How far a committed reader could come, and when that was so.
#[derive(Clone, Copy, Debug)]
pub struct End {
    pub offset: i64,
    pub seen: Instant,
}

pub(crate) type Handover<T> = Result<Vec<Delivery<T>>, FetchError>;

/// Reads a fixed set of partitions, and waits out the brokers' absences. After an error, make another.
pub struct Fetcher<T> {
    handovers: Receiver<Handover<T>>,
    /// The threads only borrow it, and end when it is gone.
    mailbox: Arc<Mailbox<T>>,
}

pub(crate) struct Mailbox<T> {
    pub handovers: SyncSender<Handover<T>>,
    /// For each partition that has been out of reach for long, the last cause.
    pub troubles: Mutex<BTreeMap<i32, String>>,
}

/// Of no partitions.
impl<T> Default for Fetcher<T> {
    fn default() -> Self {
        let (sender, handovers) = mpsc::sync_channel(HANDOVERS_AHEAD);
        Self { handovers, mailbox: Arc::new(Mailbox { handovers: sender, troubles: Mutex::default() }) }
    }
}

impl<T: Send + 'static> Fetcher<T> {
    pub fn start(brokers: Arc<Brokers>, topic: &str, offsets: &[(i32, i64)], source: impl Source<Taken = T>) -> Self {
        let fetcher = Self::default();
        let cursors = offsets.iter().map(|&(partition, next)| Cursor { partition, next, failing_since: None });
        Link::spawn(brokers, topic, source, cursors.collect(), Arc::downgrade(&fetcher.mailbox));
        fetcher
    }

    /// What is ready, after waiting up to `wait` for the first of it.
    pub fn receive(&self, wait: Duration) -> Handover<T> {
        let first = self.handovers.recv_timeout(wait).ok();
        let ready = first.into_iter().chain(self.handovers.try_iter().take(HANDOVERS_AHEAD));
        Ok(ready.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }

    /// A partition that has been out of reach for longer than a change of leader takes, and why. It is still being tried.
    pub fn trouble(&self) -> Option<(i32, String)> {
        self.mailbox.troubles.lock().first_key_value().map(|(partition, cause)| (*partition, cause.clone()))
    }
}
