//! The one consumer of a window's topic, which runs while anybody watches the window, and fills the cache that all its
//! viewers read.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tidemark_formats::{Decoded, json};
use tidemark_kafka::{Cluster, Follower};
use tidemark_schema::{Table, columns};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::{ColumnView, Timestamp};
use tidemark_workers::{Failure, Worker, Workers};
use tokio::sync::watch;

use super::row_cache::{Entry, RowCache};
use crate::demand::Demand;

const RETRY_AFTER: Duration = Duration::from_secs(2);

pub(crate) struct LiveFeed {
    pub(super) table: Arc<Table>,
    /// The cache's limit, in bytes.
    memory: usize,
    pub(super) demand: Demand,
    /// `None` until the cache has caught up with the topic, so that no viewer sees old revisions go by.
    pub(super) cache: RwLock<Option<RowCache>>,
    /// Wakes the viewers when the cache changes. Its value is the reason why the cache may be behind, such as an outage
    /// of Kafka, or `None` if all is well.
    pub(super) updates: watch::Sender<Option<String>>,
}

impl LiveFeed {
    pub fn new(table: &Arc<Table>, memory: usize) -> Arc<Self> {
        // Creates the gauge, so that it reads 0 before the first viewer comes.
        metrics::LIVE_VIEWERS.with_label_values(&[&table.namespace, &table.name]);
        Arc::new(Self {
            table: Arc::clone(table),
            memory,
            demand: Demand::default(),
            cache: RwLock::new(None),
            updates: watch::Sender::new(None),
        })
    }

    pub fn start(self: &Arc<Self>, cluster: &Cluster, workers: &Workers) {
        let feed = Arc::clone(self);
        let cluster = cluster.clone();
        workers.spawn(format!("{}.live", self.table), move |worker| {
            while feed.demand.wait(worker) {
                // A failure goes to the viewers and is not returned: a failed worker would make the whole console
                // unready, although it can still answer queries.
                let failure = feed.follow(&cluster, worker).err().map(|failure| failure.to_string());
                drop(feed.cache.write().take());
                let previous = feed.updates.send_replace(failure.clone());
                if failure.is_some() && failure != previous {
                    tracing::warn!(window = %feed.table, "the live feed starts over: {}", failure.unwrap_or_default());
                }
                worker.pause(RETRY_AFTER);
            }
            Ok(())
        });
    }

    fn follow(&self, cluster: &Cluster, worker: &Worker) -> Result<(), Failure> {
        let mut follower = Follower::open(cluster, &self.table)?;
        let running = Gauges::new([&metrics::LIVE_CONSUMERS], &[&self.table.namespace, &self.table.name]);
        running.set([Some(1.0)]);
        // The cache is filled in private, and published once it has caught up.
        let mut catching_up = Some(RowCache::new(uuid::Uuid::new_v4().as_u64_pair().1, self.memory));
        while self.demand.is_active(worker) {
            let mut entries = Vec::new();
            for decoded in &follower.poll()? {
                entries.extend(self.entries(decoded)?);
            }
            let mut has_changed = !entries.is_empty() && catching_up.is_none();
            let mut published = self.cache.write();
            if let Some(cache) = catching_up.as_mut().or(published.as_mut()) {
                for entry in entries {
                    cache.apply(entry);
                }
            }
            if let Some(cache) = catching_up.take_if(|_| follower.has_caught_up()) {
                *published = Some(cache);
                has_changed = true;
            }
            drop(published);
            let outage = cluster.outage();
            self.updates.send_if_modified(|reason| {
                let previous = std::mem::replace(reason, outage.clone());
                previous != outage || has_changed
            });
        }
        Ok(())
    }

    /// The cache entries for decoded messages, in the order of their offsets. A message that could not be decoded is
    /// skipped here; reporting it is the lake writer's job.
    fn entries(&self, Decoded { rows, deleted, .. }: &Decoded) -> Result<impl Iterator<Item = Entry>, Failure> {
        let ends = ColumnView::named(&rows.batch, columns::WINDOW_END).ok();
        let mut all = Vec::new();
        let texts = json::keys(&self.table, &rows.batch)?.into_iter().zip(json::encode(&rows.batch)?);
        for (index, ((key, row), offset)) in texts.zip(&rows.offsets).enumerate() {
            let end = ends.as_ref().and_then(|ends| ends.get(index).instant()).unwrap_or(Timestamp::MAX);
            all.push((*offset, Entry { key: key[..].into(), row: Some(row[..].into()), end }));
        }
        for (key, offset) in json::keys(&self.table, &deleted.batch)?.into_iter().zip(&deleted.offsets) {
            all.push((*offset, Entry { key: key[..].into(), row: None, end: Timestamp::MAX }));
        }
        all.sort_by_key(|(offset, _)| *offset);
        Ok(all.into_iter().map(|(_, entry)| entry))
    }
}
