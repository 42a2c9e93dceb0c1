//! Takes a window and rebuilds its state and output. All its rows are sent again with a higher revision, and the keys
//! that should not exist are tombstoned, so the lake, Postgres and every other reader of the topic are repaired the way
//! they are always fed.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use tidemark_delta::{AppTransaction, Commit, LakeError};
use tidemark_formats::Message;
use tidemark_kafka::{Member, Outgoing, Pending};
use tidemark_operators::{Stage, highest_revision};
use tidemark_plan::Window;
use tidemark_postgres::{Offsets, schema};
use tidemark_schema::Table;
use tidemark_state::Entry;
use tidemark_workers::Failure;
use tracing::info;

use crate::Rebuild;
use crate::lock::RebuildLock;
use crate::recompute::Recomputed;
use crate::tables::InspectedTable;

const MESSAGES_PER_COMMIT: usize = 50_000;

impl Rebuild<'_> {
    /// Rebuilds a window, and says what was done. The window is either the deployed one, or a changed one that takes
    /// its place.
    pub fn window(&mut self, window: &Arc<Window>) -> Result<Vec<String>, Failure> {
        let topology = window.topology();
        let table = &window.table;
        let mut input = self.input(window)?;
        let is_changed = self.cluster.is_changed(&topology)?;
        if is_changed {
            self.prepare_change(window)?
        } else {
            self.open_tables(window)?
        }
        info!("pausing {table}");
        self.cluster.pause(&topology)?;
        let member = Member { id: "rebuild".to_owned(), folder: self.scratch.to_owned() };
        let mut lock = RebuildLock::begin(self.cluster, window, is_changed, member)?;
        Stage::all(window).try_for_each(|(stage, ..)| self.cluster.pin(&stage.state_topic(window)))?;
        tidemark_failpoint::hit("rebuild.after-pause");

        // From here on nobody else writes the window's topics. The new revisions must be above all that a reader has
        // seen.
        let mut revision = 0;
        for changelog in 0..lock.changelog_count() {
            revision = revision.max(highest_revision(&lock.state(changelog)?));
        }
        if is_changed {
            revision = revision.max(self.empty_for_change(window, &mut lock)?);
        }
        let mut outputs = Vec::new();
        for table in window.tables().filter(|table| table.has_revisions()) {
            let mut inspected = self.inspect_table(table)?;
            let previous = self.previous(table, &mut inspected)?;
            revision = revision.max(previous.highest_revision);
            outputs.push((table, inspected, previous.keys));
        }
        // A column has been widened, so a row that overflowed the old type may count now. The late table starts afresh.
        if self.cluster.registration(table)?.is_some_and(|registration| registration.pending == Some(Pending::Widened))
        {
            self.empty_in_the_lake(&window.late)?;
        }
        let mut late = self.inspect_table(&window.late)?;
        let is_loss_permanent = false;
        self.repair(&window.late, &mut late, is_loss_permanent)?;
        let known_late_rows = self.late_row_ids(window, &mut late)?;
        info!("computing {table} from {}", window.stream.table);
        let Recomputed { replay, mut results, late, rows, .. } =
            self.recompute(window, &mut input, revision, known_late_rows)?;

        let mut counts = Vec::new();
        for (table, mut inspected, previous) in outputs {
            self.skip_old_output(table, &mut inspected)?;
            let results = results.remove(&table.name).unwrap_or_default();
            let vanished = tombstones(previous.into_iter().filter(|key| !results.contains_key(key)));
            counts.push(format!(
                "{}s sent: {}, keys deleted: {}",
                table.kind.as_str().trim_end_matches('s'),
                results.len(),
                vanished.len()
            ));
            publish(&mut lock, table, &results.into_values().chain(vanished).collect::<Vec<_>>())?;
        }
        publish(&mut lock, &window.late, &late)?;
        for changelog in 0..lock.changelog_count() {
            // A changelog without a task is one that only the window's old definition used. It is emptied.
            let state = replay.tasks.get(changelog).map(|task| task.store.entries()).transpose()?;
            replace_state(&mut lock, changelog, state.unwrap_or_default())?;
        }
        lock.end()?;
        self.cluster.complete(&topology)?;
        Ok(vec![
            format!(
                "{table}: computed anew; rows read: {rows}, {}, late rows added: {}",
                counts.join(", "),
                late.len()
            ),
            next_steps(is_changed).to_owned(),
        ])
    }

    /// A table that cannot be opened must stop the rebuild before the rebuild stops the window.
    fn open_tables(&mut self, window: &Window) -> Result<(), Failure> {
        for table in window.tables() {
            if let Some(client) = self.postgres.as_mut().filter(|_| table.sinks.postgres) {
                self.runtime.block_on(schema::prepare(client, table))?;
            }
            self.runtime.block_on(self.lake_of(table)?.writer(table)).map_err(|error| match error {
                LakeError::Delta(_) => {
                    let folder = self.lake.address(table);
                    format!("{error}. If this persists, the log is damaged: move {folder} away, and rebuild again")
                }
                other => other.to_string(),
            })?;
        }
        Ok(())
    }

    /// Returns the stream's lake table, once it is known to be complete or its loss has been accepted.
    fn input(&self, window: &Window) -> Result<InspectedTable, Failure> {
        let stream = &window.stream.table;
        let mut input = self.inspect_table(stream)?;
        if let Some(horizon) = &input.writer.log().drops().horizon {
            self.accept_loss(&format!(
                "the rows of {stream} before {horizon} have expired, and their windows would go"
            ))?;
        }
        match input.loss(stream) {
            Some(loss) if input.can_be_refilled() => {
                return Err(format!("{loss}, which its topic still has; run `tidemark rebuild {stream}` first").into());
            }
            Some(loss) => self.accept_loss(&loss)?,
            None if self.runtime.block_on(input.writer.log_mut().is_incomplete())? => {
                self.accept_loss(&format!("{stream} has lost rows before"))?
            }
            None => {}
        }
        Ok(input)
    }

    /// All that is in the topic is about to be superseded, so its consumers start after it, past any gap or damage.
    fn skip_old_output(
        &self,
        table: &Table,
        InspectedTable { writer, source, damage, .. }: &mut InspectedTable,
    ) -> Result<(), Failure> {
        self.runtime.block_on(writer.set_aside(&damage.strays))?;
        let commit = Commit {
            remove: damage.missing.clone(),
            app_transactions: AppTransaction::reset(&source.name, &source.ends()),
            ..Commit::default()
        };
        self.runtime.block_on(writer.commit(&commit))?;
        if let Some(client) = self.postgres.as_ref().filter(|_| table.sinks.postgres) {
            self.runtime.block_on(Offsets { table, topic: source.name.clone() }.reset(client, &source.ends()))?;
        }
        Ok(())
    }
}

pub(crate) fn tombstones(keys: impl IntoIterator<Item = Bytes>) -> Vec<Message> {
    keys.into_iter().map(|key| Message { key: Some(key), value: None, partition: None }).collect()
}

/// Sends messages to a table's topic. They commit with the first changelog's marker, so none is sent twice.
pub(crate) fn publish(lock: &mut RebuildLock<'_>, table: &Table, messages: &[Message]) -> Result<(), Failure> {
    let outgoing = |messages: &[Message]| [Outgoing::new(&table.topic.name, messages.to_vec())];
    messages.chunks(MESSAGES_PER_COMMIT).try_for_each(|messages| lock.commit(0, &outgoing(messages), &[]))
}

/// Makes `entries` the whole state in a changelog, by also deleting every other key.
fn replace_state(lock: &mut RebuildLock<'_>, changelog: usize, mut entries: Vec<Entry>) -> Result<(), Failure> {
    let kept: HashSet<_> = entries.iter().map(|entry| &entry.key).collect();
    let obsolete = lock.state(changelog)?.into_iter().filter(|old| !kept.contains(&old.key));
    let removals: Vec<_> = obsolete.map(|old| Entry { value: None, ..old }).collect();
    entries.extend(removals);
    entries.chunks(MESSAGES_PER_COMMIT).try_for_each(|entries| lock.commit(changelog, &[], entries))
}

/// What the user has to do, or to expect, once a window has been computed anew.
fn next_steps(is_changed: bool) -> &'static str {
    if is_changed {
        "Start the services with this pipeline file, and they fill the lake and Postgres from the topic. A \
         Postgres table whose key or columns changed may be new, and then needs its indexes and grants again."
    } else {
        "The lake and Postgres follow as soon as the processor and the sink have read the topic."
    }
}
