//! State that lives in a compacted Kafka topic, is cached on local disk, and commits together with messages.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use tidemark_state::{Entry, Store, StoreError};
use tidemark_types::Timestamp;
use tracing::{debug, warn};

use crate::read::OffsetRange;
use crate::transaction::{ProducerRecord, TRACKED};
use crate::{Cluster, KafkaError, Member, Outgoing, TransactionalProducer};

/// After a crash, the local copy lacks the commits of about this long, and reads them from the topic.
const PERSIST_EVERY: Duration = Duration::from_secs(30);
const ENTRIES_PER_WRITE: usize = 20_000;
const BYTES_PER_WRITE: usize = 16 << 20;
/// Kafka's default, for a topic whose settings we may not see.
const DEFAULT_TOMBSTONE_RETENTION: Duration = Duration::from_secs(24 * 3600);
/// The key of the tombstone that [`Changelog::confirm`] writes. It is never set.
const CONFIRM_KEY: &[u8] = b"\0confirm";

/// One partition of a compacted topic, with one writer, and a copy of its contents on local disk.
///
/// **Why nothing is lost or doubled.** The partition is written only under one transactional id. [`take`](Self::take)
/// first fences that id, which settles the last holder's open transaction and bars its later ones, and only then reads
/// to the end. So the copy holds exactly what is committed, and any commit that succeeds was computed from it. After an
/// error, drop the changelog and take it again: that also settles a commit that is in doubt.
///
/// The copy is only a cache. It is trusted only if the record it ends with is still found in the partition, and no
/// tombstone that it lacks can have been compacted away.
pub struct Changelog {
    producer: TransactionalProducer,
    /// With the deployment's prefix.
    topic: String,
    partition: i32,
    /// The local copy.
    store: Store,
    /// The offset after the last record that the copy has.
    end: i64,
    last_persisted: Instant,
}

/// How far a local copy has got in its partition.
struct Bookmark {
    /// The offset of the copy's last record.
    offset: i64,
    /// A hash of that record, to recognise it in the partition.
    fingerprint: [u8; 32],
    /// When the copy was last complete, or else when it was begun. Any tombstone that the copy lacks stays in the topic
    /// for at least `delete.retention.ms` from this time.
    as_of: Timestamp,
}

impl Bookmark {
    fn new(offset: i64, timestamp: Option<i64>, entry: &Entry, as_of: Timestamp) -> Self {
        Self { offset, fingerprint: fingerprint(timestamp, entry), as_of }
    }

    fn encode(&self) -> Vec<u8> {
        [&self.offset.to_be_bytes()[..], &self.fingerprint, &self.as_of.micros().to_be_bytes()].concat()
    }

    /// A bookmark without a time counts as very old.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (offset, rest) = bytes.split_first_chunk()?;
        let (fingerprint, rest) = rest.split_first_chunk()?;
        let micros = rest.first_chunk().map_or(0, |micros| i64::from_be_bytes(*micros));
        let as_of = Timestamp::from_micros(micros);
        Some(Self { offset: i64::from_be_bytes(*offset), fingerprint: *fingerprint, as_of })
    }

    fn load(store: &Store) -> Option<Self> {
        store.bookmark().and_then(Self::decode)
    }

    /// Whether compaction may have removed a tombstone that the copy has not seen. The copy would keep that key
    /// permanently. `end` is the partition's end offset.
    fn may_have_missed_a_tombstone(&self, cluster: &Cluster, topic: &str, end: i64) -> bool {
        // The copy's last record is followed by its transaction's commit marker, which takes an offset too.
        let is_only_a_marker_left = end <= self.offset + 2;
        if is_only_a_marker_left {
            return false;
        }
        let retention = cluster.tombstone_retention(topic).unwrap_or(DEFAULT_TOMBSTONE_RETENTION);
        let age = Duration::from_micros(Timestamp::now().micros().abs_diff(self.as_of.micros()));
        // The other half of the retention is a margin for catching up, and for clocks that differ.
        age > retention / 2
    }
}

fn fingerprint(timestamp: Option<i64>, entry: &Entry) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&timestamp.unwrap_or_default().to_be_bytes()).update(&entry.key);
    hasher.update(entry.value.as_deref().unwrap_or_default());
    hasher.finalize().into()
}

impl Changelog {
    /// Whether `member` has held this changelog before.
    pub fn was_held(member: &Member, topic: &str, partition: i32) -> bool {
        Store::exists(&Self::path(member, topic, partition))
    }

    fn path(member: &Member, topic: &str, partition: i32) -> PathBuf {
        member.folder.join(format!("{topic}-{partition}"))
    }

    /// Fences the last holder, and brings the local copy up to date. Without a member, the copy is kept in memory.
    pub fn take(cluster: &Cluster, topic: &str, partition: i32, member: Option<&Member>) -> Result<Self, KafkaError> {
        let producer = TransactionalProducer::fence(cluster, &format!("{topic}-{partition}"))?;
        let full_name = cluster.name(topic);
        // Gives `None` if the copy cannot be trusted.
        let restore = |mut store: Store| {
            let is_trusted = catch_up(cluster, &full_name, partition, &mut store)?;
            Ok::<_, KafkaError>(is_trusted.then_some(store))
        };
        let store = match member.map(|member| Self::path(member, topic, partition)) {
            None => restore(Store::in_memory())?,
            Some(path) => match Store::open(&path).map_err(KafkaError::from).and_then(restore) {
                Ok(Some(store)) => Some(store),
                Err(KafkaError::Store(error)) if !error.is_damage() => return Err(error.into()),
                outcome @ (Ok(None) | Err(KafkaError::Store(_))) => {
                    let reason = outcome.err().map_or("it is outdated".to_owned(), |error| error.to_string());
                    warn!(topic, partition, "restoring local state from Kafka: {reason}");
                    Store::remove(&path)?;
                    restore(Store::open(&path)?)?
                }
                Err(other) => return Err(other),
            },
        };
        let store = store.ok_or_else(|| cluster.failed("restoring state")("the local copy could not be replaced"))?;
        let end = Bookmark::load(&store).map_or(0, |bookmark| bookmark.offset + 1);
        Ok(Self { producer, topic: full_name, partition, store, end, last_persisted: Instant::now() })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Lets go of the changelog, to watch what its next holder does.
    pub fn into_watch(self) -> ChangelogWatch {
        ChangelogWatch { topic: self.topic.clone(), partition: self.partition, next: self.end }
    }

    /// Fails if another holder has taken the changelog. If this succeeds, all earlier reads of the copy were current.
    pub fn confirm(&mut self) -> Result<(), KafkaError> {
        // A transaction without a record never reaches the broker.
        self.commit([], &[Entry { key: CONFIRM_KEY.to_vec(), value: None }])
    }

    /// Commits the messages and the entries in one transaction.
    pub fn commit<'a>(
        &mut self,
        outgoing: impl IntoIterator<Item = &'a Outgoing>,
        entries: &[Entry],
    ) -> Result<(), KafkaError> {
        let now = Timestamp::now();
        let timestamp = Some(now.micros() / 1000);
        let records = entries.iter().enumerate().map(|(index, entry)| {
            // Only the last record's offset is needed, for the bookmark.
            let opaque = if index + 1 == entries.len() { TRACKED } else { 0 };
            let record = ProducerRecord::with_opaque_to(&self.topic, opaque).partition(self.partition).key(&*entry.key);
            ProducerRecord { payload: entry.value.as_deref(), timestamp, ..record }
        });
        let last_offset = self.producer.commit_with(outgoing, records)?;
        if let Some(offset) = last_offset {
            // Offsets only grow within one topic.
            if offset < self.end {
                return Err(KafkaError::Recreated { topic: self.topic.clone() });
            }
            self.end = offset + 1;
        }
        let last_record = last_offset.zip(entries.last());
        let bookmark = last_record.map(|(offset, entry)| Bookmark::new(offset, timestamp, entry, now).encode());
        // Kafka has the commit, so to the caller this must not look like one that failed.
        let stored = self.store.write(entries, bookmark.as_deref()).and_then(|()| self.persist_if_due());
        stored.map_err(|cause| KafkaError::InDoubt(cause.to_string()))
    }

    /// Writes the local copy to disk, if it is time to. Each commit does this. A holder that goes idle with a large
    /// state calls it too, to free the memory of its last commits.
    pub fn persist_if_due(&mut self) -> Result<(), StoreError> {
        if self.last_persisted.elapsed() >= PERSIST_EVERY {
            self.store.persist()?;
            self.last_persisted = Instant::now();
        }
        Ok(())
    }
}

impl Drop for Changelog {
    /// The copy has only what is committed, even after an error, so keeping it is always right.
    fn drop(&mut self) {
        if let Err(error) = self.store.persist() {
            warn!(self.topic, self.partition, "more state will be read from Kafka at the next start: {error}");
        }
    }
}

/// A read-only view of a changelog that fences nobody.
pub struct ChangelogWatch {
    topic: String,
    partition: i32,
    /// The first offset that has not been read.
    next: i64,
}

impl ChangelogWatch {
    /// Whether `key` has been removed since the last call.
    pub fn saw_removal(&mut self, cluster: &Cluster, key: &[u8]) -> Result<bool, KafkaError> {
        let (_, end) = cluster.offsets(&self.topic, self.partition)?;
        // A partition that has become shorter was recreated, which removed every key.
        let mut removed = end < self.next;
        let range = OffsetRange { first: self.next, end: Some(end) };
        cluster.read_ranges(&self.topic, BTreeMap::from([(self.partition, range)]), |record| {
            removed |= record.key == Some(key) && record.value.is_none();
            Ok::<_, KafkaError>(ControlFlow::Continue(()))
        })?;
        self.next = end;
        Ok(removed)
    }
}

/// Brings a copy up to the end of its partition. Returns false if the copy cannot be trusted.
fn catch_up(cluster: &Cluster, topic: &str, partition: i32, store: &mut Store) -> Result<bool, KafkaError> {
    let started = Timestamp::now();
    let (first, end) = cluster.offsets(topic, partition)?;
    // Reading starts at the bookmark's record. The bookmark stays here until that record has been recognised.
    let mut unverified = Bookmark::load(store);
    if unverified.as_ref().is_some_and(|bookmark| bookmark.may_have_missed_a_tombstone(cluster, topic, end)) {
        return Ok(false);
    }
    let (first, as_of) = match &unverified {
        Some(bookmark) => (bookmark.offset, bookmark.as_of),
        None => (first, started),
    };
    let range = OffsetRange { first, end: Some(end) };
    debug!(topic, partition, from = first, end, "catching up");

    let mut entries = Vec::new();
    let mut bytes = 0;
    let mut last_offset = 0;
    let mut last_timestamp = None;
    let mut write = |entries: &mut Vec<Entry>, offset, timestamp, as_of| {
        let bookmark = entries.last().map(|entry| Bookmark::new(offset, timestamp, entry, as_of).encode());
        store.write(&std::mem::take(entries), bookmark.as_deref())?;
        // A long restore that is interrupted goes on from here.
        store.persist()
    };
    cluster.read_ranges(topic, BTreeMap::from([(partition, range)]), |record| {
        let entry = Entry { key: record.key.unwrap_or_default().to_vec(), value: record.value.map(Vec::from) };
        unverified.take_if(|bookmark| {
            bookmark.offset == record.offset && bookmark.fingerprint == fingerprint(record.timestamp, &entry)
        });
        // The first record is not the bookmark's, so the copy does not belong to this partition as it is now.
        if unverified.is_some() {
            return Ok(ControlFlow::Break(()));
        }
        bytes += record.value.map_or(0, <[u8]>::len);
        last_offset = record.offset;
        last_timestamp = record.timestamp;
        entries.push(entry);
        if entries.len() >= ENTRIES_PER_WRITE || bytes >= BYTES_PER_WRITE {
            write(&mut entries, last_offset, last_timestamp, as_of)?;
            bytes = 0;
        }
        Ok::<_, KafkaError>(ControlFlow::Continue(()))
    })?;
    // Only now is the copy complete, so only this bookmark gets the new time.
    write(&mut entries, last_offset, last_timestamp, started)?;
    Ok(unverified.is_none())
}
