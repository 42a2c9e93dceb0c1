//! Group committers for loads that must happen once. A *slot* is one partition of the pipeline's receipts topic. It has
//! a record of how far each of its loads has got, under a name made from the load's identity.
//!
//! **Why no row is loaded twice.** Kafka has no compare-and-set, so a slot builds one. Each identity hashes to one
//! slot, which is a [`Changelog`]: any copy of the service may take it, and that fences the copy that had it. A step
//! says which record it follows, and is committed, with its rows and its own record, only if the changelog still holds
//! that record. A copy whose changelog is out of date has been fenced, so its commit fails and it takes the slot anew.
//! That holds for a repeat too: no step is answered without a commit, even if there is nothing to write.

use std::collections::HashMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_files::Load;
use tidemark_kafka::{Changelog, Cluster, KafkaError, Member};
use tidemark_schema::Topic;
use tidemark_state::{Entry, Store};
use tidemark_types::{Span, Timestamp};
use tidemark_workers::Workers;
use uuid::Uuid;

use super::{GroupCommitter, Outcome, Step, TransactionWriter};
use crate::identity;

const RECORD_RETENTION: Span = Span::days(7);

/// The condition under which a step is committed: the "compare" of the compare-and-set.
pub struct Claim {
    /// The name of the load's record.
    pub identity: Vec<u8>,
    /// A second name for the record once the load is done. If the slot has this name, the load is a repeat.
    pub attempt: Option<Vec<u8>>,
    /// What the slot must hold under `identity`. `None` if it must hold nothing.
    pub follows: Option<Load>,
    /// A random id, which is stored with the record. When a commit in doubt is retried, finding this id shows that the
    /// first attempt did commit, and not an equal step of a duplicate request.
    pub id: Uuid,
}

/// A value in the receipts topic.
#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
enum Record {
    /// The load as of its last committed step, and the [`Claim::id`] of that step.
    #[serde(rename = "1")]
    V1 { load: Load, step: Uuid },
}

/// The slots of one pipeline.
pub struct Slots(Vec<GroupCommitter>);

impl Slots {
    pub fn start(topic: &Topic, cluster: &Cluster, member: &Member, workers: &Workers) -> Self {
        let start_slot = |partition| {
            let topic = topic.name.clone();
            // If we held the slot before a crash, our last transaction may still be open.
            let must_connect = Changelog::was_held(member, &topic, partition);
            let name = format!("{topic}-{partition}");
            let slot = Slot {
                cluster: cluster.clone(),
                member: member.clone(),
                topic,
                partition,
                changelog: None,
                sweep_cursor: Vec::new(),
            };
            GroupCommitter::spawn(name, slot, must_connect, workers)
        };
        Self((0..topic.partitions).map(start_slot).collect())
    }

    pub fn committer_for(&self, identity: &[u8]) -> &GroupCommitter {
        &self.0[usize::from(blake3::hash(identity).as_bytes()[0]) % self.0.len()]
    }
}

struct Slot {
    cluster: Cluster,
    member: Member,
    topic: String,
    partition: i32,
    /// `None` before the slot has been taken, and after an error.
    changelog: Option<Changelog>,
    /// The key at which the sweep for expired records continues.
    sweep_cursor: Vec<u8>,
}

impl Slot {
    /// Takes the changelog out of `self`, or else from its last holder, who is thereby fenced.
    fn take_changelog(&mut self) -> Result<Changelog, KafkaError> {
        match self.changelog.take() {
            Some(changelog) => Ok(changelog),
            None => Changelog::take(&self.cluster, &self.topic, self.partition, Some(&self.member)),
        }
    }

    fn unreadable(&self, cause: &serde_json::Error) -> KafkaError {
        KafkaError::Unreadable { topic: self.cluster.name(&self.topic), cause: cause.to_string() }
    }

    fn decode(&self, stored: &[u8]) -> Result<(Load, Uuid), KafkaError> {
        serde_json::from_slice(stored)
            .map(|Record::V1 { load, step }| (load, step))
            .map_err(|cause| self.unreadable(&cause))
    }

    /// The load and step id recorded under `name`. An expired record counts as gone, even before a sweep removes it.
    fn find_record(&self, stored: &Store, name: &[u8]) -> Result<Option<(Load, Uuid)>, KafkaError> {
        let Some(record) = stored.get(name)? else { return Ok(None) };
        let (load, step) = self.decode(&record)?;
        Ok(if has_expired(name, &load) { None } else { Some((load, step)) })
    }

    /// Returns tombstones for the expired records among the next `count`, and starts over after the last record.
    /// Checking more records than a commit adds keeps the slot bounded.
    fn sweep_expired(&mut self, stored: &Store, mut count: usize) -> Result<Vec<Entry>, KafkaError> {
        let mut removals = Vec::new();
        let mut next = Vec::new();
        stored.scan(&self.sweep_cursor, |key, value| {
            if count == 0 {
                next = key.to_vec();
                return Ok::<_, KafkaError>(ControlFlow::Break(()));
            }
            count -= 1;
            let (load, _) = self.decode(value)?;
            if has_expired(key, &load) {
                removals.push(Entry { key: key.to_vec(), value: None });
            }
            Ok(ControlFlow::Continue(()))
        })?;
        self.sweep_cursor = next;
        Ok(removals)
    }
}

fn has_expired(name: &[u8], load: &Load) -> bool {
    identity::expires(name) && load.origin.arrived < Timestamp::now() - RECORD_RETENTION
}

impl TransactionWriter for Slot {
    const CAN_RETRY_IN_DOUBT: bool = true;

    fn connect(&mut self) -> Result<(), KafkaError> {
        self.changelog = Some(self.take_changelog()?);
        Ok(())
    }

    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
        let mut changelog = self.take_changelog()?;
        let stored = changelog.store();
        let mut entries = self.sweep_expired(stored, 2 * steps.len())?;
        let mut outcomes = Vec::new();
        let mut outgoing = Vec::new();
        // The records written by earlier steps of this group, which the store does not have yet.
        let mut claimed = HashMap::<_, (&Load, Uuid)>::new();
        for Step { load, claim, outgoing: messages } in steps {
            if let Some(Claim { identity, attempt, follows, id }) = claim {
                let find = |name: &Vec<u8>| match claimed.get(name) {
                    Some(&(load, step)) => Ok(Some((load.clone(), step))),
                    None => self.find_record(stored, name),
                };
                // A finished load under the attempt's name means that the sender is retrying a load that has succeeded.
                let repeated = match attempt {
                    Some(name) => find(name)?,
                    None => None,
                };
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
                let second_name = if load.is_done() { attempt.as_ref() } else { None };
                for name in [identity].into_iter().chain(second_name) {
                    entries.push(Entry { key: name.clone(), value: Some(record.clone()) });
                    claimed.insert(name, (load, *id));
                }
            }
            outgoing.extend(messages);
            outcomes.push(Outcome::Committed);
        }
        // No step has anything to write, but the answers are only right if the slot is still ours.
        if outgoing.is_empty() {
            changelog.confirm()?;
        } else {
            changelog.commit(outgoing, &entries)?;
        }
        self.changelog = Some(changelog);
        Ok(outcomes)
    }
}
