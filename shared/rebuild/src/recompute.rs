//! Computing a window anew, from its stream's lake table and then from the rest of its topic.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{concat_batches, sort_to_indices, take_record_batch};
use bytes::Bytes;
use tidemark_codec::{Encoder, Message};
use tidemark_pipeline::{Position, Window, columns};
use tidemark_values::Timestamp;
use tidemark_windows::{Replay, by_position};
use tidemark_workers::Failure;

use crate::Rebuild;
use crate::tables::Survey;

const ROWS_PER_FLUSH: usize = 1_000_000;

/// A window's state, and the messages that bring its readers in line with it.
pub(crate) struct Recomputed {
    pub replay: Replay,
    /// The last revision of each key; those before it are never sent.
    pub results: BTreeMap<Bytes, Message>,
    /// Only the rows that the late table lacks.
    pub late: Vec<Message>,
    pub rows: usize,
    diverted: HashSet<(i64, i64)>,
    encoders: [Encoder; 2],
    flushed_at: usize,
}

impl Recomputed {
    fn apply(&mut self, rows: &RecordBatch) -> Result<(), Failure> {
        self.replay.apply(rows)?;
        self.rows += rows.num_rows();
        if self.rows - self.flushed_at >= ROWS_PER_FLUSH { self.flush(|_, was| was) } else { Ok(()) }
    }

    fn flush(&mut self, reached: impl Fn(usize, Position) -> Position) -> Result<(), Failure> {
        let (changes, [results, late]) = (self.replay.flush(reached)?, &self.encoders);
        for each in &changes {
            self.results
                .extend(results.encode(&each.rows)?.into_iter().map(|row| (row.key.clone().unwrap_or_default(), row)));
            results
                .tombstones(&each.deleted)?
                .into_iter()
                .filter_map(|gone| gone.key)
                .for_each(|key| drop(self.results.remove(&key)));
            for rows in &each.late {
                self.late.extend(
                    late.encode(&by_position(rows, |partition, offset| {
                        !self.diverted.contains(&(partition, offset))
                    })?)?,
                );
            }
        }
        self.flushed_at = self.rows;
        Ok(self.replay.save(&changes)?)
    }
}

impl Rebuild<'_> {
    /// Every revision will be above `revision_floor`.
    pub(crate) fn recompute(
        &self,
        window: &Arc<Window>,
        input: &mut Survey,
        revision_floor: i64,
        diverted: HashSet<(i64, i64)>,
    ) -> Result<Recomputed, Failure> {
        let (stream, mut replay) = (&window.stream.table, Replay::open(window, &self.scratch.join("state"))?);
        replay.operators.iter_mut().for_each(|operator| operator.count_revisions_from(revision_floor));
        let encoders = [Encoder::new(&window.table)?, Encoder::new(&window.late)?];
        let mut computed = Recomputed {
            replay,
            results: BTreeMap::new(),
            late: Vec::new(),
            rows: 0,
            diverted,
            encoders,
            flushed_at: 0,
        };

        for files in input.writer.log().files_by_commit() {
            let mut batches = Vec::new();
            for file in files.iter().filter(|file| !input.damage.missing.contains(file)) {
                batches.extend(self.runtime.block_on(input.writer.read(file))?);
            }
            // One commit's rows are spread over folders by arrival, and which rows are late depends on their order.
            let rows = concat_batches(&stream.schema(), &batches)?;
            let order = sort_to_indices(rows.column(rows.schema_ref().index_of(columns::OFFSET)?), None, None)?;
            computed.apply(&take_record_batch(&rows, &order)?)?;
        }
        // To the topic's end, so that the new state is at least as far as the old one was.
        let source = self.source(stream)?;
        let rest = source
            .resumable(&input.positions)
            .into_iter()
            .zip(&source.extents)
            .map(|(from, extent)| from.offset..extent.end);
        self.cluster.read_rows(stream, &rest.collect::<Vec<_>>(), |decoded| {
            if decoded.replaced_at.is_some() {
                computed.replay.replace(decoded.rows.partition as usize)?;
            }
            computed.apply(&decoded.rows.batch)
        })?;

        // Whatever idleness may have closed before must not open again.
        for operator in &mut computed.replay.operators {
            operator.close_idle(Timestamp::now());
        }
        let ends = source.ends();
        computed.flush(|partition, _| ends[partition])?;
        Ok(computed)
    }
}
