//! Rebuilding a window. All its rows are sent again with a higher revision, and the keys that should not exist are
//! tombstoned, so the lake, Postgres and every other reader of the topic are mended the way they are always fed.

use std::collections::HashSet;
use std::sync::Arc;

use tidemark_codec::Message;
use tidemark_kafka::{Member, Outgoing};
use tidemark_lake::{Commit, LakeError, Mark};
use tidemark_pipeline::{Table, Window};
use tidemark_postgres::{Offsets, table};
use tidemark_store::Entry;
use tidemark_windows::highest_revision;
use tidemark_workers::Failure;
use tracing::info;

use crate::Rebuild;
use crate::hold::Hold;
use crate::recompute::Recomputed;
use crate::tables::Survey;

const MESSAGES_PER_COMMIT: usize = 50_000;

impl Rebuild<'_> {
    pub(crate) fn window(&mut self, window: &Arc<Window>) -> Result<Vec<String>, Failure> {
        let (table, mut input) = (&window.table, self.input(window)?);
        if let Some(client) = self.postgres.as_mut().filter(|_| table.postgres) {
            self.runtime.block_on(table::prepare(client, table))?;
        }
        // A log that cannot be opened must stop the rebuild before the rebuild stops the window.
        for table in [table, &window.late] {
            self.runtime.block_on(self.lake.writer(table)).map_err(|error| match error {
                LakeError::Delta(_) => {
                    let folder = self.lake.folder(table);
                    format!(
                        "{error}. If this persists, the log is damaged: move {} away, and rebuild again",
                        folder.display()
                    )
                }
                other => other.to_string(),
            })?;
        }
        info!("pausing {table}");
        let member = Member { id: "rebuild".to_owned(), folder: self.scratch.to_owned() };
        let mut hold = Hold::begin(self.cluster, &window.state_topic(), member)?;
        self.cluster.pin(&window.state_topic())?;

        // From here on nobody else writes the window's topics.
        let (mut output, mut late) = (self.survey(table)?, self.survey(&window.late)?);
        let mut previous = self.previous(window, &mut output)?;
        let partitions = 0..window.state_topic().partitions as usize;
        for partition in partitions.clone() {
            previous.highest_revision = previous.highest_revision.max(highest_revision(&hold.state(partition)?));
        }
        self.mend(&window.late, &mut late, false)?;
        let diverted = self.already_diverted(window, &mut late)?;
        info!("computing {table} from {}", window.stream.table);
        let Recomputed { replay, results, late, rows, .. } =
            self.recompute(window, &mut input, previous.highest_revision, diverted)?;

        self.skip_old_output(table, &mut output)?;
        let vanished = previous.keys.into_iter().filter(|key| !results.contains_key(key));
        let tombstones: Vec<_> = vanished.map(|key| Message { key: Some(key), value: None, partition: None }).collect();
        let summary = format!(
            "{table}: computed anew; rows read: {rows}, windows sent: {}, keys deleted: {}, late rows added: {}",
            results.len(),
            tombstones.len(),
            late.len()
        );
        publish(&mut hold, table, &results.into_values().chain(tombstones).collect::<Vec<_>>())?;
        publish(&mut hold, &window.late, &late)?;
        for partition in partitions {
            replace_state(&mut hold, partition, replay.stores[partition].snapshot()?.entries()?)?;
        }
        hold.end()?;
        Ok(vec![
            summary,
            "The lake and Postgres follow as soon as the processor and the sink have read the topic.".to_owned(),
        ])
    }

    /// The stream's table, once it is known to be whole or its loss has been accepted.
    fn input(&self, window: &Window) -> Result<Survey, Failure> {
        let (stream, mut input) = (&window.stream.table, self.survey(&window.stream.table)?);
        match input.loss(stream) {
            Some(loss) if input.can_be_refilled() => {
                return Err(format!("{loss}, which its topic still has; run `tidemark rebuild {stream}` first").into());
            }
            Some(loss) => self.accept_loss(&loss)?,
            None if self.runtime.block_on(input.writer.log().is_incomplete())? => {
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
        Survey { writer, source, damage, .. }: &mut Survey,
    ) -> Result<(), Failure> {
        self.runtime.block_on(writer.set_aside(&damage.strays))?;
        let commit = Commit {
            remove: damage.missing.clone(),
            marks: Mark::reset(&source.name, &source.ends()),
            ..Commit::default()
        };
        self.runtime.block_on(writer.commit(&commit))?;
        if let Some(client) = self.postgres.as_ref().filter(|_| table.postgres) {
            self.runtime.block_on(Offsets { table, topic: source.name.clone() }.reset(client, &source.ends()))?;
        }
        Ok(())
    }
}

fn publish(hold: &mut Hold<'_>, table: &Table, messages: &[Message]) -> Result<(), Failure> {
    let outgoing = |messages: &[Message]| [Outgoing::new(&table.topic.name, messages.to_vec())];
    messages.chunks(MESSAGES_PER_COMMIT).try_for_each(|messages| hold.commit(0, &outgoing(messages), &[]))
}

fn replace_state(hold: &mut Hold<'_>, partition: usize, mut entries: Vec<Entry>) -> Result<(), Failure> {
    let kept: HashSet<_> = entries.iter().map(|entry| &entry.key).collect();
    let gone = hold.state(partition)?.into_iter().filter(|old| !kept.contains(&old.key));
    let removals: Vec<_> = gone.map(|old| Entry { value: None, ..old }).collect();
    entries.extend(removals);
    entries.chunks(MESSAGES_PER_COMMIT).try_for_each(|entries| hold.commit(partition, &[], entries))
}
