//! Takes a window's changelogs, and keeps processors away from its state while a rebuild replaces it.

use std::time::Duration;

use tidemark_kafka::{Changelog, Cluster, KafkaError, Member, Outgoing};
use tidemark_operators::{REBUILDING, Stage};
use tidemark_plan::Window;
use tidemark_state::Entry;
use tidemark_workers::Failure;
use tracing::debug;
use uuid::Uuid;

const MAX_ATTEMPTS: u32 = 20;

/// A rebuild's lock on every changelog of a window.
///
/// Each changelog gets a marker: this rebuild's id, and the number of its last step there. A processor that takes the
/// changelog fences us once, finds the marker, and waits for its removal. We take the changelog back, and the marker
/// says whether our last step was committed, so no step happens twice. A later rebuild overwrites the marker, which
/// ends this one.
pub(crate) struct RebuildLock<'a> {
    cluster: &'a Cluster,
    /// Says where the local copies of the changelogs are kept.
    member: Member,
    id: Uuid,
    /// The number of the last commit that this rebuild has begun, over all the changelogs.
    step: u64,
    /// Each changelog's topic and partition, and the changelog itself while we hold it.
    changelogs: Vec<((String, i32), Option<Changelog>)>,
}

impl<'a> RebuildLock<'a> {
    /// Writes the marker to every changelog. The changelogs are numbered as the tasks of a
    /// [`Replay`](tidemark_operators::Replay) are. After them come those that only the window before a change may have
    /// used.
    pub fn begin(cluster: &'a Cluster, window: &Window, is_changed: bool, member: Member) -> Result<Self, Failure> {
        let mut changelogs = Vec::new();
        for (stage, _, partitions) in Stage::all(window) {
            changelogs.extend((0..partitions).map(|partition| ((stage.state_topic(window).name, partition), None)));
        }
        let shuffle_topic = window.shuffle_state_topic().name;
        let used = window.shuffle.as_ref().map_or(0, |shuffle| shuffle.targets);
        match is_changed.then(|| cluster.describe(&shuffle_topic)) {
            Some(Ok((_, partition_count))) => {
                changelogs.extend((used..partition_count).map(|partition| ((shuffle_topic.clone(), partition), None)))
            }
            Some(Err(KafkaError::Deleted { .. })) | None => {}
            Some(Err(error)) => return Err(error.into()),
        }
        let mut lock = Self { cluster, member, id: Uuid::new_v4(), step: 0, changelogs };
        let marker = [lock.marker()];
        for number in 0..lock.changelogs.len() {
            lock.with_changelog(number, |changelog, _| Ok(changelog.commit([], &marker)?))?;
        }
        Ok(lock)
    }

    pub fn changelog_count(&self) -> usize {
        self.changelogs.len()
    }

    /// Returns the state that a changelog has now, without the marker.
    pub fn state(&mut self, number: usize) -> Result<Vec<Entry>, Failure> {
        let mut entries = self.with_changelog(number, |changelog, _| Ok(changelog.store().entries()?))?;
        entries.retain(|entry| entry.key != REBUILDING);
        Ok(entries)
    }

    /// Commits messages and entries with the changelog `number`, as one step, which happens once.
    pub fn commit(&mut self, number: usize, outgoing: &[Outgoing], entries: &[Entry]) -> Result<(), Failure> {
        self.step += 1;
        let step = self.step;
        let entries = [entries, &[self.marker()]].concat();
        self.with_changelog(number, |changelog, last_step| match last_step {
            None => Err("another rebuild of the window has taken over".into()),
            // An earlier attempt has committed, although it seemed to fail.
            Some(last_step) if last_step == step => Ok(()),
            Some(_) => Ok(changelog.commit(outgoing, &entries)?),
        })
    }

    /// Hands the window back to the processors.
    pub fn end(mut self) -> Result<(), Failure> {
        // A marker that is not ours is a later rebuild's, and stays.
        let removal = [Entry { key: REBUILDING.to_vec(), value: None }];
        (0..self.changelogs.len()).try_for_each(|number| {
            self.with_changelog(number, |changelog, last_step| {
                Ok(last_step.map_or(Ok(()), |_| changelog.commit([], &removal))?)
            })
        })
    }

    fn marker(&self) -> Entry {
        Entry { key: REBUILDING.to_vec(), value: Some([&self.id.as_bytes()[..], &self.step.to_be_bytes()].concat()) }
    }

    /// Runs `work` on a changelog, and retries after transient errors. `work` is given the step in the changelog's
    /// marker, if the marker is ours.
    fn with_changelog<T>(
        &mut self,
        number: usize,
        work: impl Fn(&mut Changelog, Option<u64>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut attempts = 1;
        loop {
            match self.attempt(number, &work) {
                Err(failure)
                    if attempts < MAX_ATTEMPTS && failure.downcast_ref().is_some_and(KafkaError::is_transient) =>
                {
                    debug!(number, "taking the journal again: {failure}");
                    std::thread::sleep(attempts * Duration::from_millis(100));
                    attempts += 1;
                }
                outcome => return outcome,
            }
        }
    }

    fn attempt<T>(
        &mut self,
        number: usize,
        work: impl Fn(&mut Changelog, Option<u64>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let ((topic, partition), held) = &mut self.changelogs[number];
        let mut changelog =
            held.take().map_or_else(|| Changelog::take(self.cluster, topic, *partition, Some(&self.member)), Ok)?;
        let marker = changelog.store().get(REBUILDING)?;
        let last_step =
            marker.and_then(|marker| marker.strip_prefix(self.id.as_bytes())?.try_into().ok()).map(u64::from_be_bytes);
        let outcome = work(&mut changelog, last_step)?;
        *held = Some(changelog);
        Ok(outcome)
    }
}
