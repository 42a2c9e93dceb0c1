//! Keeping up with the streams that one stream looks up.
//!
//! **Why a load sees every row acknowledged before it began.** Such a row is committed, so it lies before the ends that
//! its topic has when the load asks for them, and the load waits until the topic is read to there.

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
    known: Mutex<Known>,
}

struct Known {
    /// When the ends that `replicas` have reached were asked for.
    as_of: Option<Instant>,
    replicas: Vec<Replica>,
}

#[derive(Clone, Default)]
struct Replica {
    dimension: Dimension,
    /// The next offset of each partition.
    next: Vec<i64>,
    /// The offset of the last replacement in each, before which no row counts.
    replaced_at: Vec<i64>,
    /// What it has left out.
    drops: Drops,
}

impl TopicLookups {
    pub fn new(stream: &Arc<Stream>, cluster: &Cluster) -> Self {
        let known = Known { as_of: None, replicas: vec![Replica::default(); stream.lookups.len()] };
        Self { stream: Arc::clone(stream), cluster: cluster.clone(), known: Mutex::new(known) }
    }

    /// Blocks. Loads that wait together share one look at the topics.
    pub fn current(&self) -> Result<Vec<Dimension>, KafkaError> {
        let (began, mut known) = (Instant::now(), self.known.lock());
        if known.as_of < Some(began) {
            let asked = Instant::now();
            self.stream
                .lookups
                .iter()
                .zip(&mut known.replicas)
                .try_for_each(|(lookup, replica)| replica.catch_up(lookup, &self.cluster))?;
            known.as_of = Some(asked);
        }
        Ok(known.replicas.iter().map(|replica| replica.dimension.clone()).collect())
    }
}

impl Replica {
    /// A replacement or a drop begins the replica anew. Asking for the ends again also keeps one from being seen by half.
    fn catch_up(&mut self, lookup: &Lookup, cluster: &Cluster) -> Result<(), KafkaError> {
        let drops = cluster.drops(&lookup.from)?;
        if drops != self.drops {
            *self = Self { drops: drops.clone(), ..Self::default() };
        }
        let delete_filter = drops.delete_filter(&lookup.from);
        loop {
            let mut unread = cluster.extents(&lookup.from.topic.name)?;
            self.replaced_at.resize(unread.len(), -1);
            unread.iter_mut().zip(&self.next).for_each(|(extent, next)| extent.start = extent.start.max(*next));
            if unread.iter().all(|extent| extent.is_empty()) {
                return Ok(());
            }
            let (mut dimension, mut replaced_at) = (self.dimension.clone(), self.replaced_at.clone());
            cluster.read_rows(&lookup.from, &unread, |decoded| {
                if let Some(bad) = decoded.bad.first() {
                    tracing::warn!(bad.partition, bad.offset, "{} has a message that is no row", lookup.from);
                }
                decoded.replaced_at.inspect(|offset| replaced_at[decoded.rows.partition as usize] = *offset);
                Ok::<_, KafkaError>(dimension.add(lookup, &decoded.rows.without_dropped(&delete_filter)?.batch)?)
            })?;
            cluster.check_types(&lookup.from, |name| lookup.select.iter().any(|(copied, _)| copied == name))?;
            if replaced_at == self.replaced_at {
                (self.dimension, self.next) = (dimension, unread.iter().map(|extent| extent.end).collect());
                return Ok(());
            }
            *self = Self {
                dimension: Dimension::default(),
                next: replaced_at.iter().map(|at| at + 1).collect(),
                replaced_at,
                drops: drops.clone(),
            };
        }
    }
}
