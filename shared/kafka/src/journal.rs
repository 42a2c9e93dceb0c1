//! State that lives in Kafka and commits together with messages.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use tidemark_store::{Entry, Store};
use tidemark_values::Timestamp;
use tracing::{debug, warn};

use crate::read::Stretch;
use crate::transaction::{Sendable, TRACKED};
use crate::{Cluster, KafkaError, Member, Outgoing, Transactor};

const SYNC_EVERY: Duration = Duration::from_secs(5);
const ENTRIES_PER_WRITE: usize = 20_000;
const BYTES_PER_WRITE: usize = 16 << 20;

/// One partition of a compacted topic, with one writer, and a copy of its contents on local disk.
///
/// **Why nothing is lost or doubled.** The partition is written only under one transactional id. [`take`](Self::take)
/// first fences that id, which settles the last holder's open transaction and bars its later ones, and only then reads
/// to the end. So the copy holds exactly what is committed, and any commit that succeeds was computed from it. After an
/// error, drop the journal and take it again: that also settles a commit that is in doubt.
///
/// The copy is only a cache. It is trusted only if the record it ends with is still found in the partition.
pub struct Journal {
    transactor: Transactor,
    topic: String,
    partition: i32,
    store: Store,
    /// The offset after the last record that the copy has.
    end: i64,
}

/// The last record that a copy holds: its offset, then a hash of its timestamp, key and value.
fn bookmark(offset: i64, timestamp: Option<i64>, entry: &Entry) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&timestamp.unwrap_or_default().to_be_bytes()).update(&entry.key);
    hasher.update(entry.value.as_deref().unwrap_or_default());
    [&offset.to_be_bytes()[..], hasher.finalize().as_bytes()].concat()
}

fn bookmarked(bookmark: Option<&[u8]>) -> Option<i64> {
    Some(i64::from_be_bytes(*bookmark?.first_chunk()?))
}

impl Journal {
    /// Whether `member` has held this journal before.
    pub fn was_held(member: &Member, topic: &str, partition: i32) -> bool {
        Self::path(member, topic, partition).exists()
    }

    fn path(member: &Member, topic: &str, partition: i32) -> std::path::PathBuf {
        member.folder.join(format!("{topic}-{partition}.redb"))
    }

    /// Without a member, the copy is kept in memory.
    pub fn take(cluster: &Cluster, topic: &str, partition: i32, member: Option<&Member>) -> Result<Self, KafkaError> {
        let transactor = Transactor::fence(cluster, &format!("{topic}-{partition}"))?;
        let full_name = cluster.name(topic);
        let catch_up = |mut store: Store| {
            Ok::<_, KafkaError>(catch_up(cluster, &full_name, partition, &mut store)?.then_some(store))
        };
        let store = match member.map(|member| Self::path(member, topic, partition)) {
            None => catch_up(Store::in_memory()?)?,
            Some(path) => match Store::open(&path, SYNC_EVERY).map_err(KafkaError::from).and_then(catch_up) {
                Ok(Some(store)) => Some(store),
                outcome @ (Ok(None) | Err(KafkaError::Store(_))) => {
                    let why = outcome.err().map_or("it does not match the topic".to_owned(), |error| error.to_string());
                    warn!(topic, partition, "restoring local state from Kafka: {why}");
                    // If it cannot be removed, opening it fails and says why.
                    let _ = std::fs::remove_file(&path);
                    catch_up(Store::open(&path, SYNC_EVERY)?)?
                }
                Err(other) => return Err(other),
            },
        };
        let store = store.ok_or_else(|| cluster.failed("restoring state")("the local copy could not be replaced"))?;
        let end = bookmarked(store.bookmark()?.as_deref()).map_or(0, |offset| offset + 1);
        Ok(Self { transactor, topic: full_name, partition, store, end })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Lets go of the journal, to watch what its next holder does.
    pub fn into_watch(self) -> Watch {
        Watch { topic: self.topic, partition: self.partition, next: self.end }
    }

    /// Commits the messages and the entries in one transaction.
    pub fn commit<'a>(
        &mut self,
        outgoing: impl IntoIterator<Item = &'a Outgoing>,
        entries: &[Entry],
    ) -> Result<(), KafkaError> {
        let timestamp = Some(Timestamp::now().micros() / 1000);
        let records = entries.iter().enumerate().map(|(index, entry)| {
            let opaque = if index + 1 == entries.len() { TRACKED } else { 0 };
            let record = Sendable::with_opaque_to(&self.topic, opaque).partition(self.partition).key(&*entry.key);
            Sendable { payload: entry.value.as_deref(), timestamp, ..record }
        });
        let offset = self.transactor.commit_with(outgoing, records)?;
        if offset.is_some_and(|offset| offset < self.end) {
            return Err(KafkaError::Recreated { topic: self.topic.clone() });
        }
        self.end = offset.map_or(self.end, |offset| offset + 1);
        let bookmark = offset.zip(entries.last()).map(|(offset, last)| bookmark(offset, timestamp, last));
        // Kafka has the commit, so to the caller this must not look like one that failed.
        self.store.write(entries, bookmark.as_deref()).map_err(|cause| KafkaError::InDoubt(cause.to_string()))
    }
}

/// A view of a journal that fences nobody.
pub struct Watch {
    topic: String,
    partition: i32,
    next: i64,
}

impl Watch {
    /// Whether `key` has been removed since the last look.
    pub fn saw_removal(&mut self, cluster: &Cluster, key: &[u8]) -> Result<bool, KafkaError> {
        let (_, end) = cluster.offsets(&self.topic, self.partition)?;
        let mut removed = end < self.next;
        let stretch = Stretch { first: self.next, end: Some(end) };
        cluster.read_stretches(&self.topic, BTreeMap::from([(self.partition, stretch)]), |record| {
            removed |= record.key == Some(key) && record.value.is_none();
            Ok::<_, KafkaError>(ControlFlow::Continue(()))
        })?;
        self.next = end;
        Ok(removed)
    }
}

/// Brings a copy up to the end of its partition. False if it is not a copy of this partition.
fn catch_up(cluster: &Cluster, topic: &str, partition: i32, store: &mut Store) -> Result<bool, KafkaError> {
    let (first, end) = cluster.offsets(topic, partition)?;
    let mut unverified = store.bookmark()?;
    let resume = bookmarked(unverified.as_deref());
    let stretch = Stretch { first: resume.unwrap_or(first), end: Some(end) };
    debug!(topic, partition, from = stretch.first, end, "catching up");

    let (mut entries, mut bytes, mut last) = (Vec::new(), 0, (0, None));
    let mut write = |entries: &mut Vec<Entry>, (offset, timestamp)| {
        let bookmark = entries.last().map(|entry| bookmark(offset, timestamp, entry));
        store.write(&std::mem::take(entries), bookmark.as_deref())
    };
    cluster.read_stretches(topic, BTreeMap::from([(partition, stretch)]), |record| {
        let entry = Entry { key: record.key.unwrap_or_default().to_vec(), value: record.value.map(Vec::from) };
        if unverified.take_if(|expected| *expected == bookmark(record.offset, record.timestamp, &entry)).is_none()
            && unverified.is_some()
        {
            return Ok(ControlFlow::Break(()));
        }
        (bytes, last) = (bytes + record.value.map_or(0, <[u8]>::len), (record.offset, record.timestamp));
        entries.push(entry);
        if entries.len() >= ENTRIES_PER_WRITE || bytes >= BYTES_PER_WRITE {
            write(&mut entries, last)?;
            bytes = 0;
        }
        Ok::<_, KafkaError>(ControlFlow::Continue(()))
    })?;
    write(&mut entries, last)?;
    Ok(unverified.is_none())
}
