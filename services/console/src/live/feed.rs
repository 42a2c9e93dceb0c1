//! The one consumer of a window's topic, which runs while anybody watches.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tidemark_formats::{Decoded, json};
use tidemark_kafka::{Cluster, Follower};
use tidemark_schema::{Table, columns};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::{Timestamp, View};
use tidemark_workers::{Failure, Worker, Workers};
use tokio::sync::watch;

use super::board::{Board, Entry};
use crate::demand::Demand;

const RETRY_AFTER: Duration = Duration::from_secs(2);

pub(crate) struct Feed {
    pub(super) table: Arc<Table>,
    memory: usize,
    pub(super) demand: Demand,
    /// `None` until it has all that the topic had, so that no viewer sees history go by.
    pub(super) board: RwLock<Option<Board>>,
    /// Has why the board may be behind, and is also sent when the board changes.
    pub(super) news: watch::Sender<Option<String>>,
}

impl Feed {
    pub fn new(table: &Arc<Table>, memory: usize) -> Arc<Self> {
        metrics::LIVE_VIEWERS.with_label_values(&[&table.namespace, &table.name]);
        let (demand, board, news) = Default::default();
        Arc::new(Self { table: Arc::clone(table), memory, demand, board, news })
    }

    pub fn start(self: &Arc<Self>, cluster: &Cluster, workers: &Workers) {
        let (feed, cluster) = (Arc::clone(self), cluster.clone());
        workers.spawn(format!("{}.live", self.table), move |worker| {
            while feed.demand.wait(worker) {
                // The viewers are told. It is no reason to keep queries away from this process.
                let failure = feed.follow(&cluster, worker).err().map(|failure| failure.to_string());
                drop(feed.board.write().take());
                if feed.news.send_replace(failure.clone()) != failure && failure.is_some() {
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
        let mut filling = Some(Board::new(uuid::Uuid::new_v4().as_u64_pair().1, self.memory));
        while self.demand.lasts(worker) {
            let mut entries = Vec::new();
            follower.poll()?.iter().try_for_each(|decoded| self.entries(decoded).map(|more| entries.extend(more)))?;
            let (mut has_changed, mut shown) = (!entries.is_empty() && filling.is_none(), self.board.write());
            if let Some(board) = filling.as_mut().or(shown.as_mut()) {
                entries.into_iter().for_each(|entry| board.apply(entry));
            }
            if let Some(board) = filling.take_if(|_| follower.has_caught_up()) {
                (*shown, has_changed) = (Some(board), true);
            }
            drop(shown);
            let outage = cluster.outage();
            self.news.send_if_modified(|known| std::mem::replace(known, outage.clone()) != outage || has_changed);
        }
        Ok(())
    }

    /// In the order of their offsets. A message that is no row is the lake writer's to reject.
    fn entries(&self, Decoded { rows, deleted, .. }: &Decoded) -> Result<impl Iterator<Item = Entry>, Failure> {
        let (ends, mut all) = (View::named(&rows.batch, columns::WINDOW_END).ok(), Vec::new());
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
