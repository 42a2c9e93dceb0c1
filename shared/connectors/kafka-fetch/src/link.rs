//! A thread that fetches some partitions from the broker that leads them. A partition is with one thread at a time,
//! which keeps its deliveries in order.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::debug;

use crate::batch::{Batch, Transactions};
use crate::connection::{Connection, KEPT_BYTES};
use crate::error::Fault;
use crate::fetcher::{Handover, Mailbox};
use crate::request::{self, Answer};
use crate::wire::Wire;
use crate::{Address, Brokers, Delivery, End, FetchError, Source};

/// New messages end the wait, so this only sets how often a quiet partition is confirmed to be so.
const WAIT: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_millis(200);
const TROUBLE_AFTER: Duration = Duration::from_secs(20);
/// A broker that is cut off from its cluster may not know that it has been replaced.
const LOOK_UP_EVERY: Duration = Duration::from_secs(30);
/// Unpacked. Few enough to be still in the processor's cache when they are decoded.
const BYTES_PER_HANDOVER: usize = 512 << 10;
const OFFSET_OUT_OF_RANGE: i16 = 1;

#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    pub partition: i32,
    pub next: i64,
    pub failing_since: Option<Instant>,
}

pub(crate) struct Link<S: Source> {
    brokers: Arc<Brokers>,
    topic: String,
    source: S,
    cursors: Vec<Cursor>,
    owner: Weak<Mailbox<S::Taken>>,
    pending: Vec<Delivery<S::Taken>>,
    pending_bytes: usize,
    unpacked: Vec<u8>,
}

impl<S: Source> Link<S> {
    pub fn spawn(brokers: Arc<Brokers>, topic: &str, source: S, cursors: Vec<Cursor>, owner: Weak<Mailbox<S::Taken>>) {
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
        let mut connection: Option<Connection> = None;
        while self.is_wanted() {
            let leader = match self.source.leaders() {
                Some(leaders) => self.keep_to_one_leader(&leaders),
                None => connection.as_ref().map(|open| open.address.clone()),
            };
            let leader = leader.ok_or_else(|| io::Error::other("no broker is known to lead it").into());
            match leader.and_then(|leader| self.follow(&leader, &mut connection)) {
                Ok(()) => {}
                Err(Fault::Fatal(error)) => return Err(error),
                Err(Fault::Away(cause)) => {
                    connection = None;
                    self.note_failure(&cause);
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
    fn keep_to_one_leader(&mut self, leaders: &BTreeMap<i32, Address>) -> Option<Address> {
        let (mut shares, leader) = (BTreeMap::<_, Vec<_>>::new(), |cursor: &Cursor| leaders.get(&cursor.partition));
        self.cursors.iter().for_each(|cursor| shares.entry(leader(cursor)).or_default().push(*cursor));
        self.cursors = shares.pop_last()?.1;
        for cursors in shares.into_values() {
            Self::spawn(Arc::clone(&self.brokers), &self.topic, self.source.clone(), cursors, self.owner.clone());
        }
        leader(&self.cursors[0]).cloned()
    }

    /// Fetches until it is time to ask again who leads.
    fn follow(&mut self, leader: &Address, connection: &mut Option<Connection>) -> Result<(), Fault> {
        let connection = match connection.take().filter(|open| open.address == *leader) {
            Some(open) => connection.insert(open),
            None => connection.insert(Connection::open(&self.brokers, leader)?),
        };
        // The owner learns at once where the partitions end.
        let (began, mut wait) = (Instant::now(), Duration::ZERO);
        while self.is_wanted() && began.elapsed() < LOOK_UP_EVERY {
            let (wanted, due) = (self.cursors.iter().map(|it| (it.partition, it.next)), Instant::now() + wait);
            let answers = request::fetch(connection, &self.topic, wanted, wait)?;
            // An answer that is read late says nothing of the time since.
            let (seen, mut outcome) = (due.min(Instant::now()), Ok(()));
            for answer in answers {
                match self.absorb(answer, seen) {
                    away @ Err(Fault::Away(_)) => outcome = away,
                    other => other?,
                }
            }
            self.hand_over();
            outcome?;
            wait = WAIT;
        }
        Ok(())
    }

    fn absorb(&mut self, answer: Answer<'_>, seen: Instant) -> Result<(), Fault> {
        let Answer { partition, error, stable_end, aborted, batches } = answer;
        let index = self.cursors.iter().position(|it| it.partition == partition).ok_or(FetchError::Garbled)?;
        let (Cursor { next: first, failing_since, .. }, end) = (self.cursors[index], End { offset: stable_end, seen });
        if error == OFFSET_OUT_OF_RANGE {
            return Err(FetchError::OutOfRange { partition, offset: first }.into());
        }
        Fault::check(error)?;
        if let Some(owner) = failing_since.and_then(|_| self.owner.upgrade()) {
            owner.troubles.lock().remove(&partition);
        }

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
        self.deliver(partition, next, end);
        self.cursors[index] = Cursor { partition, next, failing_since: None };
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
            self.unpacked.clear();
            self.unpacked.shrink_to(KEPT_BYTES);
        }
        Ok(())
    }

    fn deliver(&mut self, partition: i32, next: i64, end: End) {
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
        let _ = self.owner.upgrade().map(|owner| owner.handovers.send(handover));
    }

    fn note_failure(&mut self, cause: &io::Error) {
        debug!(topic = self.topic, "fetching again: {cause}");
        let Some(owner) = self.owner.upgrade() else { return };
        for Cursor { partition, failing_since, .. } in &mut self.cursors {
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= TROUBLE_AFTER {
                owner.troubles.lock().insert(*partition, cause.to_string());
            }
        }
    }
}
