//! Takes open rejects, as they are or repaired, and gives batches to load again.
//!
//! **Why no reject is loaded twice.** A replay first waits until the lake has the rows of all earlier replays, and then
//! sends only the rejects that are still open there. That leaves two replays that run at the same time. Each batch is
//! one transaction, and its `Idempotency-Key` is `replay-after-ID`, with the load id of the stream's latest replayed
//! batch. Two replays that start from the same state thus send the same key, and ingest commits only one. It answers
//! the other as a duplicate if the batches are equal, and with a conflict if they are not.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use serde_json::value::to_raw_value;
use tidemark_files::{Input, Limits, Options, Survey};
use tidemark_formats::export::unescape_formulas;
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::counted;

use crate::export::{Cells, ID_COLUMN, REMARK_COLUMNS};
use crate::{LoadHistory, Rejects, RejectsError, ReplayBatch, Result, outdated};

/// The rows of a repaired export, by the id of their reject.
pub struct Repaired(HashMap<String, Cells>);

/// Rejects that are ready to be loaded.
pub struct Replay {
    batches: Vec<ReplayBatch>,
    /// Why other rejects are not replayed, with a line for each reason.
    pub left_out: Vec<String>,
    /// The load id of the stream's latest replayed batch, from which the next `Idempotency-Key` is made.
    previous: String,
}

impl Replay {
    /// How to read a replay's rows. They may have the largest size there is, since ingest has applied its own limit to
    /// them when they first came.
    pub fn options(scratch: &Path) -> Options {
        let limits = Limits { row_bytes: Limits::MAX_ROW_BYTES, ..Limits::default() };
        Options::new(limits, scratch)
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Loads the batches in order. `load` is given each batch with its `Idempotency-Key`, and `on_receipt` its receipt.
    pub fn send<E: From<RejectsError>>(
        mut self,
        mut load: impl FnMut(&Input, &str) -> std::result::Result<Receipt, E>,
        mut on_receipt: impl FnMut(Receipt),
    ) -> std::result::Result<(), E> {
        for batch in &self.batches {
            let mut receipt = load(&batch.input()?, &format!("replay-after-{}", self.previous))?;
            batch.restore_lines(&mut receipt);
            if receipt.status != Status::Refused {
                self.previous.clone_from(&receipt.load_id);
            }
            on_receipt(receipt);
        }
        Ok(())
    }
}

impl Rejects<'_> {
    pub fn check_replayable(&self) -> Result<()> {
        let table = &self.stream.table;
        if table.sinks.lake { Ok(()) } else { Err(RejectsError::NoLake(table.to_string())) }
    }

    /// Reads a repaired export. A row with no cell filled in has not been repaired, and is skipped.
    pub fn read_repaired(&self, input: &Input, options: &Options) -> Result<Repaired> {
        let mut reader = Survey::of_rejects(self.stream, input, options)?.reader()?;
        let mut rows = HashMap::new();
        while let Some((line, cells)) = reader.next_row_as_json()? {
            let line_error = |what: String| RejectsError::Repaired { line, what };
            let cells = cells.ok_or_else(|| line_error("does not fit the columns".to_owned()))?;
            let mut cells: Cells = serde_json::from_str(&cells)?;
            let id = cells.shift_remove(ID_COLUMN).and_then(|id| serde_json::from_str::<String>(id.get()).ok());
            let id =
                id.ok_or_else(|| line_error(format!("has no `{ID_COLUMN}`; keep that column as the export has it")))?;
            cells.retain(|name, _| !REMARK_COLUMNS.contains(&name.as_str()));
            for value in cells.values_mut() {
                if let Ok(text) = serde_json::from_str::<String>(value.get()) {
                    *value = to_raw_value(&unescape_formulas(&text))?;
                }
            }
            if !cells.is_empty() && rows.insert(id, cells).is_some() {
                return Err(line_error(format!("has the `{ID_COLUMN}` of an earlier line")));
            }
        }
        Ok(Repaired(rows))
    }

    /// Prepares the selected rejects for loading. `history` must come from [`catch_up`](Self::catch_up).
    pub fn replay(&self, history: &LoadHistory, repaired: Option<&Repaired>, options: &Options) -> Result<Replay> {
        let batches_without = |outdated: &HashSet<String>| {
            let repaired_rows = repaired.map(|repaired| repaired.0.clone());
            build_batches(self, history, repaired_rows, outdated, options)
        };
        // A reject's key is known only once its row is parsed, so the batches are built before the outdated ones are
        // known.
        let (mut batches, mut left_out) = batches_without(&HashSet::new())?;
        let outdated = outdated::find(self, &batches, options)?;
        if !outdated.is_empty() {
            (batches, left_out) = batches_without(&outdated)?;
        }
        Ok(Replay { batches, left_out, previous: history.last_replay.clone() })
    }
}

/// Parses a message of a `kafka` source that was rejected before it was split into cells. Returns the cells if the
/// stream's present rules find exactly one row in it.
fn reparse_message(rejects: &Rejects<'_>, message: &str, options: &Options) -> Option<Cells> {
    let survey = Survey::of_message(rejects.stream, message.as_bytes(), options).ok();
    let (_, cells) = survey.filter(|survey| survey.rows == 1)?.reader().ok()?.next_row_as_json().ok()??;
    serde_json::from_str(&cells?).ok()
}

/// Returns the batches to replay, and a line for each reason why rejects are left out. With `repaired`, only the
/// rejects that it names are replayed, and with its cells. `outdated` has the ids of rejects to leave out.
fn build_batches(
    rejects: &Rejects<'_>,
    history: &LoadHistory,
    mut repaired: Option<HashMap<String, Cells>>,
    outdated: &HashSet<String>,
    options: &Options,
) -> Result<(Vec<ReplayBatch>, Vec<String>)> {
    let mut batches = Vec::new();
    // Rejects that are left out because their row could not be split into cells.
    let mut unsplit = 0;
    // Rejects that are left out because their file came under `load: replace`.
    let mut replaceable = 0;
    // Rejects that are left out because their load is too old to tell whether its file has been loaded again.
    let mut too_old = 0;
    rejects.each(history, |reject| {
        let cells = match &mut repaired {
            Some(repaired) => repaired.remove(reject.id),
            None if reject.cells.is_empty() && reject.source == LoadSource::Kafka.as_str() => {
                reparse_message(rejects, reject.original, options)
            }
            None => serde_json::from_str(reject.cells).ok(),
        };
        let source: Option<LoadSource> = serde_json::from_value(reject.source.into()).ok();
        // A reject without a load is a message that a consumer refused, which ingest cannot load again.
        if reject.load_id.is_empty() || outdated.contains(reject.id) {
            return Ok(());
        }
        if source.is_some_and(|source| rejects.stream.table.replacing.contains(&source)) {
            // The next file would bring the row again, beside the replayed one.
            replaceable += 1;
            return Ok(());
        }
        // The load in question is the one that the row first came in, whereas `reject.load_id` may be a replay that
        // rejected it again. The reject's id is `LOAD:LINE` of that first load, and sorts among load ids as `LOAD`
        // does. A user who names a load with `--load` has taken the risk of doubling its rows.
        let may_be_superseded = source.is_some_and(LoadSource::brings_files)
            && rejects.selection.load.is_none()
            && history.has_forgotten(reject.id);
        match cells {
            Some(_) if may_be_superseded => too_old += 1,
            Some(cells) => ReplayBatch::append_to(&mut batches, &reject, cells, &options.scratch)?,
            // With a repaired file, no cells only means that the file does not have this reject.
            None => unsplit += u64::from(repaired.is_none()),
        }
        Ok(())
    })?;
    let left_out = [
        (outdated.len() as u64, "whose key has had a newer row since"),
        (unsplit, "that could not be split into cells; export them, fill in their cells, and replay the file"),
        (replaceable, "of a file under `load: replace`; load that file again"),
        (too_old, "of files so old that they may have been loaded again since; name their load with --load"),
        (repaired.map_or(0, |rows| rows.len() as u64), "of the file, whose rejects are not open or not selected"),
    ];
    let remarks = left_out
        .iter()
        .filter(|(rows, _)| *rows > 0)
        .map(|(rows, why)| format!("{} {why}", counted(rows.cast_signed(), "row")));
    Ok((batches, remarks.collect()))
}
