//! Serves a stream's `lookup` in the services, by following the topics of the looked-up streams. Each is kept as a
//! [`Dimension`], which is an in-memory map from its primary key to the columns that the lookup copies.
//!
//! **Why a load sees every row acknowledged before it began.** Such a row is committed, so it lies before the end
//! offsets that its topic has when the load asks for them, and the load waits until the topic is read to there.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tidemark_files::Dimension;
use tidemark_kafka::{Cluster, KafkaError};
use tidemark_plan::{Lookup, Stream};
use tidemark_schema::Drops;

pub struct TopicLookups {
    stream: Arc<Stream>,
    cluster: Cluster,
    cache: Mutex<ReplicaCache>,
}

struct ReplicaCache {
    /// `replicas` have every row that was committed before this instant.
    as_of: Option<Instant>,
    replicas: Vec<Replica>,
}

/// A copy in memory of one looked-up stream.
#[derive(Clone, Default)]
struct Replica {
    dimension: Dimension,
    /// The next offset of each partition.
    next_offsets: Vec<i64>,
    /// For each partition, the offset of the last marker that `load: replace` wrote, or -1. No row before it counts.
    replaced_at: Vec<i64>,
    /// The dropped and expired lake partitions. Their rows are still in the topic, and `dimension` leaves them out.
    drops: Drops,
}

impl TopicLookups {
    pub fn new(stream: &Arc<Stream>, cluster: &Cluster) -> Self {
        let cache = ReplicaCache { as_of: None, replicas: vec![Replica::default(); stream.lookups.len()] };
        Self { stream: Arc::clone(stream), cluster: cluster.clone(), cache: Mutex::new(cache) }
    }

    /// Returns a dimension for each lookup. Blocks; loads that wait together share one read of the topics.
    pub fn current(&self) -> Result<Vec<Dimension>, KafkaError> {
        let began = Instant::now();
        let mut cache = self.cache.lock();
        if cache.as_of < Some(began) {
            let asked_at = Instant::now();
            for (lookup, replica) in self.stream.lookups.iter().zip(&mut cache.replicas) {
                replica.catch_up(lookup, &self.cluster)?;
            }
            cache.as_of = Some(asked_at);
        }
        Ok(cache.replicas.iter().map(|replica| replica.dimension.clone()).collect())
    }
}

impl Replica {
    /// Reads the topic to its end offsets. A dimension cannot remove rows, so the replica is emptied and filled again:
    /// from the start after a drop, and from the markers on after a `load: replace`. Each new read asks for the end
    /// offsets again, because the earlier ones may have included the marker of only some partitions.
    fn catch_up(&mut self, lookup: &Lookup, cluster: &Cluster) -> Result<(), KafkaError> {
        let drops = cluster.drops(&lookup.from)?;
        if drops != self.drops {
            *self = Self { drops: drops.clone(), ..Self::default() };
        }
        let delete_filter = drops.delete_filter(&lookup.from);
        loop {
            let mut unread = cluster.extents(&lookup.from.topic.name)?;
            self.replaced_at.resize(unread.len(), -1);
            for (extent, next_offset) in unread.iter_mut().zip(&self.next_offsets) {
                extent.start = extent.start.max(*next_offset);
            }
            if unread.iter().all(|extent| extent.is_empty()) {
                return Ok(());
            }
            let mut dimension = self.dimension.clone();
            let mut replaced_at = self.replaced_at.clone();
            cluster.read_rows(&lookup.from, &unread, |decoded| {
                if let Some(bad) = decoded.bad.first() {
                    tracing::warn!(bad.partition, bad.offset, "{} has a message that is no row", lookup.from);
                }
                if let Some(offset) = decoded.replaced_at {
                    replaced_at[decoded.rows.partition as usize] = offset;
                }
                let rows = decoded.rows.without_dropped(&delete_filter)?;
                Ok::<_, KafkaError>(dimension.add(lookup, &rows.batch)?)
            })?;
            // Fails if a copied column has been deployed with another type than this process's pipeline file gives it.
            cluster.check_types(&lookup.from, |name| lookup.select.iter().any(|(copied, _)| copied == name))?;
            // Without a new marker, what was read is kept. With one, it may include replaced rows, and is thrown away.
            if replaced_at == self.replaced_at {
                self.dimension = dimension;
                self.next_offsets = unread.iter().map(|extent| extent.end).collect();
                return Ok(());
            }
            *self = Self {
                dimension: Dimension::default(),
                next_offsets: replaced_at.iter().map(|offset| offset + 1).collect(),
                replaced_at,
                drops: drops.clone(),
            };
        }
    }
}
