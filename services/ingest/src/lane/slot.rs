//! Lanes for loads that must happen once.
//!
//! **Why no row is loaded twice.** Kafka has no compare-and-set, so a slot builds one. Each identity hashes to one
//! slot, which is a [`Changelog`]: any copy of the service may take it, and that fences the copy that had it. A step says
//! which record it follows, and is committed, with its rows and its own record, only if the journal still holds that
//! one. A copy whose journal is out of date has been fenced, so its commit fails and it takes the slot anew. That
//! holds for a repeat too: no step is answered without a commit, even if there is nothing to write.

use std::collections::HashMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_files::Load;
use tidemark_kafka::{Changelog, Cluster, KafkaError, Member};
use tidemark_schema::Topic;
use tidemark_state::{Entry, Snapshot};
use tidemark_types::{Span, Timestamp};
use tidemark_workers::Workers;
use uuid::Uuid;

use super::{Committer, Lane, Outcome, Step};
use crate::identity;

const REMEMBER_FOR: Span = Span::days(7);

/// What makes a step conditional.
pub struct Claim {
    pub identity: Vec<u8>,
    /// A second name for the record once the load is done. If the slot has that one, the load is a repeat.
    pub attempt: Option<Vec<u8>>,
    /// What the slot must hold under that identity.
    pub follows: Option<Load>,
    /// Tells this step from the same one made for a twin request, when a commit is in doubt.
    pub id: Uuid,
}

/// A value in the receipts topic.
#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
enum Record {
    #[serde(rename = "1")]
    V1 { load: Load, step: Uuid },
}

/// The slots of one pipeline.
pub struct Slots(Vec<Lane>);

impl Slots {
    pub fn start(topic: &Topic, cluster: &Cluster, member: &Member, workers: &Workers) -> Self {
        let lane = |partition| {
            let topic = topic.name.clone();
            // If we held it before a crash, our last transaction may still be open.
            let unsettled = Changelog::was_held(member, &topic, partition);
            let name = format!("{topic}-{partition}");
            let slot = Slot {
                cluster: cluster.clone(),
                member: member.clone(),
                topic,
                partition,
                held: None,
                swept_to: Vec::new(),
            };
            Lane::spawn(name, slot, unsettled, workers)
        };
        Self((0..topic.partitions).map(lane).collect())
    }

    pub fn lane(&self, identity: &[u8]) -> &Lane {
        &self.0[usize::from(blake3::hash(identity).as_bytes()[0]) % self.0.len()]
    }
}

struct Slot {
    cluster: Cluster,
    member: Member,
    topic: String,
    partition: i32,
    held: Option<Changelog>,
    /// Where the search for expired records goes on.
    swept_to: Vec<u8>,
}

impl Slot {
    fn take(&mut self) -> Result<Changelog, KafkaError> {
        self.held
            .take()
            .map_or_else(|| Changelog::take(&self.cluster, &self.topic, self.partition, Some(&self.member)), Ok)
    }

    fn unreadable(&self, cause: &serde_json::Error) -> KafkaError {
        KafkaError::Unreadable { topic: self.cluster.name(&self.topic), cause: cause.to_string() }
    }

    fn decode(&self, stored: &[u8]) -> Result<(Load, Uuid), KafkaError> {
        serde_json::from_slice(stored)
            .map(|Record::V1 { load, step }| (load, step))
            .map_err(|cause| self.unreadable(&cause))
    }

    /// A record that has expired counts as gone, whether or not a sweep has got to it.
    fn remembered(&self, stored: &Snapshot<'_>, name: &[u8]) -> Result<Option<(Load, Uuid)>, KafkaError> {
        let record = stored.get(name)?.map(|record| self.decode(&record)).transpose()?;
        Ok(record.filter(|(load, _)| !has_expired(name, load)))
    }

    /// Looks at the next `count` records, round and round. Looking at more than a commit adds keeps the slot bounded.
    fn expired(&mut self, stored: &Snapshot<'_>, mut count: usize) -> Result<Vec<Entry>, KafkaError> {
        let (mut removals, mut next) = (Vec::new(), Vec::new());
        stored.scan(&self.swept_to, |key, value| {
            if count == 0 {
                next = key.to_vec();
                return Ok::<_, KafkaError>(ControlFlow::Break(()));
            }
            count -= 1;
            removals.extend(has_expired(key, &self.decode(value)?.0).then(|| Entry { key: key.to_vec(), value: None }));
            Ok(ControlFlow::Continue(()))
        })?;
        self.swept_to = next;
        Ok(removals)
    }
}

fn has_expired(name: &[u8], load: &Load) -> bool {
    identity::expires(name) && load.origin.arrived < Timestamp::now() - REMEMBER_FOR
}

impl Committer for Slot {
    const SETTLES_DOUBT: bool = true;

    fn connect(&mut self) -> Result<(), KafkaError> {
        self.take().map(|changelog| self.held = Some(changelog))
    }

    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
        let mut changelog = self.take()?;
        let stored = changelog.store().snapshot()?;
        let mut entries = self.expired(&stored, 2 * steps.len())?;
        let (mut outcomes, mut outgoing, mut claimed) = (Vec::new(), Vec::new(), HashMap::<_, (&Load, Uuid)>::new());
        for Step { load, claim, outgoing: messages } in steps {
            if let Some(Claim { identity, attempt, follows, id }) = claim {
                let find = |name: &Vec<u8>| match claimed.get(name) {
                    Some(&(load, step)) => Ok(Some((load.clone(), step))),
                    None => self.remembered(&stored, name),
                };
                let repeated = attempt.as_ref().map(find).transpose()?.flatten();
                let is_repeat = repeated.is_some();
                let (current, last_step) = if is_repeat { repeated } else { find(identity)? }.unzip();
                if current != *follows || is_repeat {
                    let is_ours = last_step == Some(*id);
                    outcomes.push(if is_ours {
                        Outcome::Committed
                    } else {
                        Outcome::Superseded(current.map(Box::new))
                    });
                    continue;
                }
                let record = Record::V1 { load: load.clone(), step: *id };
                let record = serde_json::to_vec(&record).map_err(|cause| self.unreadable(&cause))?;
                for name in [identity].into_iter().chain(attempt.iter().filter(|_| load.is_done())) {
                    entries.push(Entry { key: name.clone(), value: Some(record.clone()) });
                    claimed.insert(name, (load, *id));
                }
            }
            outgoing.extend(messages);
            outcomes.push(Outcome::Committed);
        }
        drop(stored);
        if outgoing.is_empty() {
            changelog.confirm()?;
        } else {
            changelog.commit(outgoing, &entries)?;
        }
        self.held = Some(changelog);
        Ok(outcomes)
    }
}
