//! A thread that fetches some partitions from the broker that leads them, and sends their messages to its *owner*, the
//! [`Fetcher`](crate::Fetcher). A partition is with one thread at a time, which keeps its deliveries in order.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::debug;

use crate::batch::{AbortFilter, Batch};
use crate::connection::{Connection, MAX_KEPT_BUFFER_BYTES};
use crate::error::RequestError;
use crate::fetcher::{FetchResult, Shared};
use crate::request::{self, PartitionResponse};
use crate::wire::WireReader;
use crate::{Address, Brokers, Delivery, End, FetchError, Source};

/// How long a broker may hold a fetch. New messages end the wait, so this only sets how often an idle partition is
/// confirmed to be idle.
const FETCH_MAX_WAIT: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_millis(200);
/// A partition that fails for this long is reported as unreachable.
const UNREACHABLE_AFTER: Duration = Duration::from_secs(20);
/// Leaders are looked up again even without an error, because a broker that is cut off from its cluster may not know
/// that it has been replaced.
const REFRESH_LEADERS_EVERY: Duration = Duration::from_secs(30);
/// Counted after decompression. Few enough bytes to be still in the CPU's cache when they are decoded.
const BYTES_PER_SEND: usize = 512 << 10;
const OFFSET_OUT_OF_RANGE: i16 = 1;

/// How far one partition has been fetched.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    pub partition: i32,
    /// The offset to ask for next.
    pub next: i64,
    /// When the present series of failed fetches began. `None` if the last fetch succeeded.
    pub failing_since: Option<Instant>,
}

pub(crate) struct FetchThread<S: Source> {
    brokers: Arc<Brokers>,
    topic: String,
    /// Finds the leaders, and decodes the messages.
    source: S,
    /// In the order in which the partitions are asked for.
    cursors: Vec<Cursor>,
    /// Dangles once the fetcher is dropped, which ends the thread.
    owner: Weak<Shared<S::Taken>>,
    /// Deliveries that have not been sent to the owner yet.
    pending: Vec<Delivery<S::Taken>>,
    /// The decompressed size of what has been read since the last send.
    pending_bytes: usize,
    /// A buffer that is reused for each batch.
    decompressed: Vec<u8>,
}

impl<S: Source> FetchThread<S> {
    pub fn spawn(brokers: Arc<Brokers>, topic: &str, source: S, cursors: Vec<Cursor>, owner: Weak<Shared<S::Taken>>) {
        let mut thread = Self {
            brokers,
            topic: topic.to_owned(),
            source,
            cursors,
            owner,
            pending: Vec::new(),
            pending_bytes: 0,
            decompressed: Vec::new(),
        };
        std::thread::spawn(move || {
            // The owner must hear of a panic, or it would wait for ever.
            let outcome = catch_unwind(AssertUnwindSafe(|| thread.run()));
            if let Err(error) = outcome.unwrap_or(Err(FetchError::Panicked)) {
                thread.send(Err(error));
            }
        });
    }

    fn run(&mut self) -> Result<(), FetchError> {
        let mut connection: Option<Connection> = None;
        while self.is_wanted() {
            let leader = match self.source.leaders() {
                Some(leaders) => self.keep_to_one_leader(&leaders),
                // The cluster's metadata is out of reach, but the broker that has served us so far may still lead.
                None => connection.as_ref().map(|open| open.address.clone()),
            };
            let leader = leader.ok_or_else(|| io::Error::other("no broker is known to lead it").into());
            match leader.and_then(|leader| self.fetch_from(&leader, &mut connection)) {
                Ok(()) => {}
                Err(RequestError::Fatal(error)) => return Err(error),
                Err(RequestError::Retriable(cause)) => {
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

    /// Keeps the partitions of one leader, and returns that leader. The partitions of other leaders go to threads of
    /// their own, so that one broker cannot hold up the rest.
    fn keep_to_one_leader(&mut self, leaders: &BTreeMap<i32, Address>) -> Option<Address> {
        let leader = |cursor: &Cursor| leaders.get(&cursor.partition);
        let mut by_leader = BTreeMap::<_, Vec<_>>::new();
        for cursor in &self.cursors {
            by_leader.entry(leader(cursor)).or_default().push(*cursor);
        }
        let (_, kept) = by_leader.pop_last()?;
        self.cursors = kept;
        for cursors in by_leader.into_values() {
            Self::spawn(Arc::clone(&self.brokers), &self.topic, self.source.clone(), cursors, self.owner.clone());
        }
        leader(&self.cursors[0]).cloned()
    }

    /// Fetches until it is time to ask again who leads.
    fn fetch_from(&mut self, leader: &Address, connection: &mut Option<Connection>) -> Result<(), RequestError> {
        let connection = match connection.take().filter(|open| open.address == *leader) {
            Some(open) => connection.insert(open),
            None => connection.insert(Connection::open(&self.brokers, leader)?),
        };
        let started = Instant::now();
        // The first fetch does not wait, so that the owner learns at once where the partitions end.
        let mut wait = Duration::ZERO;
        while self.is_wanted() && started.elapsed() < REFRESH_LEADERS_EVERY {
            let wanted = self.cursors.iter().map(|cursor| (cursor.partition, cursor.next));
            let due = Instant::now() + wait;
            let responses = request::fetch(connection, &self.topic, wanted, wait)?;
            // When the partitions' ends count as seen, from which the consumer judges how long they have been idle. The
            // broker answered by `due` at the latest. If we read the answer later, as after a pause of this process,
            // messages may have come in between.
            let seen = due.min(Instant::now());
            let mut outcome = Ok(());
            for response in responses {
                match self.process_response(response, seen) {
                    // The other partitions' messages are still delivered, before the fetch is retried.
                    retriable @ Err(RequestError::Retriable(_)) => outcome = retriable,
                    other => other?,
                }
            }
            self.send_pending();
            outcome?;
            wait = FETCH_MAX_WAIT;
        }
        Ok(())
    }

    /// Turns one partition's response into deliveries, and advances its cursor.
    fn process_response(&mut self, response: PartitionResponse<'_>, seen: Instant) -> Result<(), RequestError> {
        let PartitionResponse { partition, error, last_stable_offset, aborted, batches } = response;
        let index = self
            .cursors
            .iter()
            .position(|cursor| cursor.partition == partition)
            .ok_or(FetchError::MalformedResponse)?;
        let Cursor { next: first, failing_since, .. } = self.cursors[index];
        let end = End { offset: last_stable_offset, seen };
        if error == OFFSET_OUT_OF_RANGE {
            return Err(FetchError::OutOfRange { partition, offset: first }.into());
        }
        RequestError::check(error)?;
        if failing_since.is_some()
            && let Some(owner) = self.owner.upgrade()
        {
            owner.unreachable_partitions.lock().remove(&partition);
        }

        let mut batches = WireReader(batches);
        let mut transactions = AbortFilter::new(aborted);
        let mut next = first;
        while let Some(batch) = Batch::split_off(&mut batches) {
            let unreadable =
                move |why: io::Error| FetchError::Unreadable { partition, offset: next, why: why.to_string() };
            let batch = batch.map_err(unreadable)?;
            self.read_batch(&batch, &mut transactions, next).map_err(unreadable)?;
            next = next.max(batch.end_offset);
            if self.pending_bytes >= BYTES_PER_SEND {
                self.queue_delivery(partition, next, end);
                self.send_pending();
            }
        }
        self.queue_delivery(partition, next, end);
        self.cursors[index] = Cursor { partition, next, failing_since: None };
        // The broker fills a response in the order of the request. So a partition that had messages moves to the back,
        // or a busy one could crowd the others out of every response.
        if next != first {
            self.cursors[index..].rotate_left(1);
        }
        Ok(())
    }

    /// Adds a batch's committed messages from offset `next` on to the source. The batch may begin before `next`.
    fn read_batch(&mut self, batch: &Batch<'_>, transactions: &mut AbortFilter, next: i64) -> io::Result<()> {
        if transactions.admit(batch)? {
            self.pending_bytes += batch.read(&mut self.decompressed, |message| {
                if message.offset >= next {
                    self.source.add(message);
                }
            })?;
            self.decompressed.clear();
            self.decompressed.shrink_to(MAX_KEPT_BUFFER_BYTES);
        }
        Ok(())
    }

    fn queue_delivery(&mut self, partition: i32, next: i64, end: End) {
        self.pending.push(Delivery { partition, taken: self.source.take(partition), next, end });
    }

    fn send_pending(&mut self) {
        let deliveries = std::mem::take(&mut self.pending);
        self.pending_bytes = 0;
        if !deliveries.is_empty() {
            self.send(Ok(deliveries));
        }
    }

    /// Waits while the owner is behind. An owner that is gone is noticed before the next fetch.
    fn send(&self, result: FetchResult<S::Taken>) {
        if let Some(owner) = self.owner.upgrade() {
            let _ = owner.sender.send(result);
        }
    }

    fn note_failure(&mut self, cause: &io::Error) {
        debug!(topic = self.topic, "fetching again: {cause}");
        let Some(owner) = self.owner.upgrade() else { return };
        for Cursor { partition, failing_since, .. } in &mut self.cursors {
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= UNREACHABLE_AFTER {
                owner.unreachable_partitions.lock().insert(*partition, cause.to_string());
            }
        }
    }
}
