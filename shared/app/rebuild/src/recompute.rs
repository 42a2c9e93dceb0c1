//! Takes a stream's lake table and then the rest of its topic, and gives a window's recomputed state and results.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use bytes::Bytes;
use tidemark_formats::{Encoder, Message};
use tidemark_operators::{Budget, Output, Replay, Stage, Task};
use tidemark_plan::Window;
use tidemark_schema::Position;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::Rebuild;
use crate::previous::{RowId, row_ids};
use crate::tables::InspectedTable;

/// A window's state, and the messages that bring its readers in line with it.
pub(crate) struct Recomputed {
    /// The window's operators, run outside Kafka, with their state.
    pub replay: Replay,
    /// By table, the last revision of each key; those before it are never sent.
    pub results: BTreeMap<String, BTreeMap<Bytes, Message>>,
    /// Only the rows that the late table lacks.
    pub late: Vec<Message>,
    /// How many input rows have been read.
    pub rows: usize,
    /// The rows that the late table or its topic already has.
    known_late_rows: HashSet<RowId>,
    /// The encoder of each output table, by name.
    encoders: BTreeMap<String, Encoder>,
}

impl Recomputed {
    fn apply(&mut self, rows: &RecordBatch) -> Result<(), Failure> {
        self.replay.apply(rows)?;
        self.rows += rows.num_rows();
        if self.replay.is_full() { self.flush(None, |task| task.operator.position()) } else { Ok(()) }
    }

    /// Flushes the operators, with the arguments of [`Replay::flush`], and collects what they have produced.
    fn flush(&mut self, idle_at: Option<Timestamp>, reached: impl Fn(&Task) -> Position) -> Result<(), Failure> {
        for Output { table, deleted, rows } in self.replay.flush(idle_at, reached)? {
            let encoder = &self.encoders[&table.name];
            if table.has_revisions() {
                let results = self.results.entry(table.name.clone()).or_default();
                encoder
                    .tombstones(&deleted)?
                    .into_iter()
                    .filter_map(|tombstone| tombstone.key)
                    .for_each(|key| drop(results.remove(&key)));
                results
                    .extend(encoder.encode(&rows)?.into_iter().map(|row| (row.key.clone().unwrap_or_default(), row)));
            } else {
                let is_lacking = Vec::from_iter(row_ids(&rows)?.map(|row| !self.known_late_rows.contains(&row)));
                self.late.extend(encoder.encode(&filter_record_batch(&rows, &BooleanArray::from(is_lacking))?)?);
            }
        }
        Ok(self.replay.save()?)
    }
}

impl Rebuild<'_> {
    /// Recomputes the window. Every revision will be above `revision_floor`.
    pub(crate) fn recompute(
        &self,
        window: &Arc<Window>,
        input: &mut InspectedTable,
        revision_floor: i64,
        known_late_rows: HashSet<RowId>,
    ) -> Result<Recomputed, Failure> {
        let stream = &window.stream.table;
        let mut replay = Replay::open(window, &self.scratch.join("state"), Budget::default())?;
        replay.tasks.iter_mut().for_each(|task| task.operator.count_revisions_from(revision_floor));
        let encoders = window.tables().map(|table| Ok((table.name.clone(), self.cluster.encoder(table)?)));
        let encoders = encoders.collect::<Result<_, Failure>>()?;
        let mut computed =
            Recomputed { replay, results: BTreeMap::new(), late: Vec::new(), rows: 0, known_late_rows, encoders };

        for mut files in input.writer.log().files_in_topic_order() {
            files.retain(|file| !input.damage.missing.contains(file));
            self.runtime
                .block_on(input.writer.reader().rows_in_topic_order(&files, self.scratch))?
                .try_for_each(|rows| computed.apply(&rows?))?;
        }
        // Read to the topic's end, so that the new state is at least as far as the old one was.
        let source = self.source(stream)?;
        let drops = Arc::clone(input.writer.log().drops());
        let delete_filter = drops.delete_filter(stream);
        let rest = source
            .resumable(&input.positions)
            .into_iter()
            .zip(&source.extents)
            .map(|(from, extent)| from.offset..extent.end);
        self.cluster.read_rows(stream, &rest.collect::<Vec<_>>(), |decoded| {
            if decoded.replaced_at.is_some() {
                computed.replay.tasks[decoded.rows.partition as usize].operator.replace();
            }
            computed.apply(&decoded.rows.without_dropped(&delete_filter)?.batch)
        })?;

        // The rows behind every message in the shuffle topic have been counted here, so its readers go on from its end.
        let shuffle_source = window.shuffle.as_ref().map(|shuffle| self.source(&shuffle.table)).transpose()?;
        let ends = source.ends();
        let shuffle_ends = shuffle_source.map(|source| source.ends()).unwrap_or_default();
        let reached =
            |task: &Task| if task.stage == Stage::Stream { &ends } else { &shuffle_ends }[task.partition as usize];
        // The input counts as idle, so that windows which idleness had closed before the rebuild do not open again.
        computed.flush(Some(Timestamp::now()), reached)?;
        Ok(computed)
    }
}
