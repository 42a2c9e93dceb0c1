//! A thread for each broker that leads some of the partitions.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::debug;

use crate::batch::{Batch, Transactions};
use crate::connection::Connection;
use crate::error::Fault;
use crate::request::{self, Answer};
use crate::wire::Wire;
use crate::{Address, Brokers, FetchError, Message};

/// New messages end the wait, so this only sets how often an idle reader asks.
const WAIT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(200);
/// A broker that is cut off from its cluster may not know that it has been replaced.
const LOOK_UP_EVERY: Duration = Duration::from_secs(30);
/// Unpacked. Few enough to be still in the processor's cache when they are decoded.
const BYTES_PER_HANDOVER: usize = 512 << 10;
const HANDOVERS_AHEAD: usize = 3;
const OFFSET_OUT_OF_RANGE: i16 = 1;

/// What a [`Fetcher`] needs from its owner. Each of its threads works with a clone.
pub trait Source: Clone + Send + 'static {
    /// What some consecutive messages of a partition become.
    type Taken: Send;

    /// Of the partitions that have one now.
    fn leaders(&self) -> BTreeMap<i32, Address>;

    fn add(&mut self, message: &Message<'_>);

    /// All that has been added since the last call.
    fn take(&mut self, partition: i32) -> Option<Self::Taken>;
}

/// News of one partition.
pub struct Delivery<T> {
    pub partition: i32,
    pub taken: Option<T>,
    /// Where reading goes on. Unlike the offset of a message, it passes over markers and gaps.
    pub next: i64,
    /// How far a committed reader could come when this was fetched.
    pub end: i64,
}

type Handover<T> = Result<Vec<Delivery<T>>, FetchError>;

/// Reads a fixed set of partitions, and waits out the brokers' absences. After an error, make another.
pub struct Fetcher<T> {
    handovers: Receiver<Handover<T>>,
    /// The threads only borrow it, and end when it is gone.
    sender: Arc<SyncSender<Handover<T>>>,
}

#[derive(Clone, Copy)]
struct Cursor {
    partition: i32,
    next: i64,
    /// As last delivered.
    end: Option<i64>,
}

/// One thread's share. A partition is with one thread at a time, which keeps its deliveries in order.
struct Link<S: Source> {
    brokers: Arc<Brokers>,
    topic: String,
    source: S,
    cursors: Vec<Cursor>,
    owner: Weak<SyncSender<Handover<S::Taken>>>,
    pending: Vec<Delivery<S::Taken>>,
    pending_bytes: usize,
    unpacked: Vec<u8>,
}

/// Of no partitions.
impl<T> Default for Fetcher<T> {
    fn default() -> Self {
        let (sender, handovers) = mpsc::sync_channel(HANDOVERS_AHEAD);
        Self { handovers, sender: Arc::new(sender) }
    }
}

impl<T: Send + 'static> Fetcher<T> {
    /// Each partition is first heard of as soon as its broker answers, even if it has no messages.
    pub fn start(brokers: Arc<Brokers>, topic: &str, offsets: &[(i32, i64)], source: impl Source<Taken = T>) -> Self {
        let fetcher = Self::default();
        let cursors = offsets.iter().map(|&(partition, next)| Cursor { partition, next, end: None }).collect();
        Link::spawn(brokers, topic, source, cursors, Arc::downgrade(&fetcher.sender));
        fetcher
    }

    /// What is ready, after waiting up to `wait` for the first of it.
    pub fn receive(&self, wait: Duration) -> Handover<T> {
        let first = self.handovers.recv_timeout(wait).ok();
        let ready = first.into_iter().chain(self.handovers.try_iter().take(HANDOVERS_AHEAD));
        Ok(ready.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }
}

impl<S: Source> Link<S> {
    fn spawn(
        brokers: Arc<Brokers>,
        topic: &str,
        source: S,
        cursors: Vec<Cursor>,
        owner: Weak<SyncSender<Handover<S::Taken>>>,
    ) {
        let (topic, (pending, pending_bytes, unpacked)) = (topic.to_owned(), Default::default());
        let mut link = Self { brokers, topic, source, cursors, owner, pending, pending_bytes, unpacked };
        std::thread::spawn(move || {
            // The owner must hear of a panic, or it would wait for ever.
            if let Err(error) = catch_unwind(AssertUnwindSafe(|| link.run())).unwrap_or(Err(FetchError::Panicked)) {
                link.send(Err(error));
            }
        });
    }

    fn run(&mut self) -> Result<(), FetchError> {
        let mut connection = None;
        while self.is_wanted() {
            let leader = self.keep_to_one_leader().ok_or_else(|| io::Error::other("there is no leader").into());
            match leader.and_then(|leader| self.follow(&leader, &mut connection)) {
                Ok(()) => {}
                Err(Fault::Fatal(error)) => return Err(error),
                Err(Fault::Away(cause)) => {
                    debug!(topic = self.topic, "fetching again: {cause}");
                    connection = None;
                    std::thread::sleep(RETRY_AFTER);
                }
            }
        }
        Ok(())
    }

    fn is_wanted(&self) -> bool {
        self.owner.strong_count() > 0 && !self.cursors.is_empty()
    }

    /// The partitions of other leaders go to threads of their own, so that one broker cannot hold up the rest.
    fn keep_to_one_leader(&mut self) -> Option<Address> {
        let (leaders, mut shares) = (self.source.leaders(), BTreeMap::<_, Vec<_>>::new());
        self.cursors
            .drain(..)
            .for_each(|cursor| shares.entry(leaders.get(&cursor.partition)).or_default().push(cursor));
        let leader;
        (leader, self.cursors) = shares.pop_last()?;
        for cursors in shares.into_values() {
            Self::spawn(Arc::clone(&self.brokers), &self.topic, self.source.clone(), cursors, self.owner.clone());
        }
        leader.cloned()
    }

    /// Fetches until it is time to ask again who leads.
    fn follow(&mut self, leader: &Address, connection: &mut Option<Connection>) -> Result<(), Fault> {
        let connection = match connection.take().filter(|open| open.address == *leader) {
            Some(open) => connection.insert(open),
            None => connection.insert(Connection::open(&self.brokers, leader)?),
        };
        let began = Instant::now();
        while self.is_wanted() && began.elapsed() < LOOK_UP_EVERY {
            let wait = if self.cursors.iter().all(|cursor| cursor.end.is_some()) { WAIT } else { Duration::ZERO };
            let wanted = self.cursors.iter().map(|cursor| (cursor.partition, cursor.next));
            let mut outcome = Ok(());
            for answer in request::fetch(connection, &self.topic, wanted, wait)? {
                match self.absorb(answer) {
                    away @ Err(Fault::Away(_)) => outcome = away,
                    other => other?,
                }
            }
            self.hand_over();
            outcome?;
        }
        Ok(())
    }

    fn absorb(&mut self, Answer { partition, error, stable_end: end, aborted, batches }: Answer) -> Result<(), Fault> {
        let index = self.cursors.iter().position(|it| it.partition == partition).ok_or(FetchError::Garbled)?;
        let Cursor { next: first, end: known_end, .. } = self.cursors[index];
        if error == OFFSET_OUT_OF_RANGE {
            return Err(FetchError::OutOfRange { partition, offset: first }.into());
        }
        Fault::check(error)?;

        let (mut batches, mut transactions, mut next) = (Wire(batches), Transactions::new(aborted), first);
        while let Some(batch) = Batch::split_off(&mut batches) {
            let read = batch.and_then(|batch| self.read(&batch, &mut transactions, next).map(|()| batch.end_offset));
            let unreadable = |why: io::Error| FetchError::Unreadable { partition, offset: next, why: why.to_string() };
            next = next.max(read.map_err(unreadable)?);
            if self.pending_bytes >= BYTES_PER_HANDOVER {
                self.deliver(partition, next, end);
                self.hand_over();
            }
        }
        if next != first || known_end != Some(end) {
            self.deliver(partition, next, end);
        }
        self.cursors[index] = Cursor { partition, next, end: Some(end) };
        // To the back, or it might fill every answer.
        if next != first {
            self.cursors[index..].rotate_left(1);
        }
        Ok(())
    }

    /// A batch may begin before `next`.
    fn read(&mut self, batch: &Batch<'_>, transactions: &mut Transactions, next: i64) -> io::Result<()> {
        if transactions.admit(batch)? {
            self.pending_bytes += batch.read(&mut self.unpacked, |message| {
                if message.offset >= next {
                    self.source.add(message);
                }
            })?;
        }
        Ok(())
    }

    fn deliver(&mut self, partition: i32, next: i64, end: i64) {
        self.pending.push(Delivery { partition, taken: self.source.take(partition), next, end });
    }

    fn hand_over(&mut self) {
        let (deliveries, _) = (std::mem::take(&mut self.pending), std::mem::take(&mut self.pending_bytes));
        if !deliveries.is_empty() {
            self.send(Ok(deliveries));
        }
    }

    /// Waits while the owner is behind. One that is gone is noticed before the next fetch.
    fn send(&self, handover: Handover<S::Taken>) {
        let _ = self.owner.upgrade().map(|owner| owner.send(handover));
    }
}
