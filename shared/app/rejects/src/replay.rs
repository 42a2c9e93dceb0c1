//! **Why no reject is loaded twice.** Only rejects that are open in the lake are sent, and the lake has caught up with
//! every replay so far. Each request is one transaction, and its `Idempotency-Key` names the replay before it. So of two
//! that start from the same state, Kafka takes one.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use serde_json::value::to_raw_value;
use tidemark_files::{Input, Limits, Options, Survey};
use tidemark_formats::export::rearmed;
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::counted;

use crate::export::{Cells, ID, REMARKS};
use crate::{Batch, History, Rejects, RejectsError, Result, outdated};

/// The rows of a mended export, by the reject that each was.
pub struct Repaired(HashMap<String, Cells>);

/// Rejects that are ready to be loaded.
pub struct Replay {
    batches: Vec<Batch>,
    /// Why others are not among them.
    pub left_out: Vec<String>,
    previous: String,
}

impl Replay {
    /// How to read a replay's rows, which have passed ingest's limits once.
    pub fn options(scratch: &Path) -> Options {
        let limits = Limits { row_bytes: Limits::MOST_ROW_BYTES, ..Limits::default() };
        Options::new(limits, scratch)
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// `load` is given each batch with its `Idempotency-Key`, and `seen` its receipt.
    pub fn send<E: From<RejectsError>>(
        mut self,
        mut load: impl FnMut(&Input, &str) -> std::result::Result<Receipt, E>,
        mut seen: impl FnMut(Receipt),
    ) -> std::result::Result<(), E> {
        for batch in &self.batches {
            let mut receipt = load(&batch.input()?, &format!("replay-after-{}", self.previous))?;
            batch.restore_lines(&mut receipt);
            if receipt.status != Status::Refused {
                self.previous.clone_from(&receipt.load_id);
            }
            seen(receipt);
        }
        Ok(())
    }
}

impl Rejects<'_> {
    pub fn check_replayable(&self) -> Result<()> {
        let table = &self.stream.table;
        if table.sinks.lake { Ok(()) } else { Err(RejectsError::NoLake(table.to_string())) }
    }

    /// A row with no cell filled in has not been mended.
    pub fn read_mended(&self, input: &Input, options: &Options) -> Result<Repaired> {
        let (mut reader, mut rows) = (Survey::of_rejects(self.stream, input, options)?.reader()?, HashMap::new());
        while let Some((line, cells)) = reader.next_named()? {
            let wrong = |what: String| RejectsError::Repaired { line, what };
            let cells = cells.ok_or_else(|| wrong("does not fit the columns".to_owned()))?;
            let mut cells: Cells = serde_json::from_str(&cells)?;
            let id = cells.shift_remove(ID).and_then(|id| serde_json::from_str::<String>(id.get()).ok());
            let id = id.ok_or_else(|| wrong(format!("has no `{ID}`; keep that column as the export has it")))?;
            cells.retain(|name, _| !REMARKS.contains(&name.as_str()));
            for value in cells.values_mut() {
                if let Ok(text) = serde_json::from_str::<String>(value.get()) {
                    *value = to_raw_value(&rearmed(&text))?;
                }
            }
            if !cells.is_empty() && rows.insert(id, cells).is_some() {
                return Err(wrong(format!("has the `{ID}` of an earlier line")));
            }
        }
        Ok(Repaired(rows))
    }

    /// `history` must come from [`catch_up`](Self::catch_up).
    pub fn replay(&self, history: &History, repaired: Option<&Repaired>, options: &Options) -> Result<Replay> {
        let gather =
            |outdated: &HashSet<String>| gather(self, history, repaired.map(|it| it.0.clone()), outdated, options);
        let (mut batches, mut left_out) = gather(&HashSet::new())?;
        let outdated = outdated::find(self, &batches, options)?;
        if !outdated.is_empty() {
            (batches, left_out) = gather(&outdated)?;
        }
        Ok(Replay { batches, left_out, previous: history.last_replay.clone() })
    }
}

/// A message that was rejected whole, if the present rules find one row in it.
fn reread(rejects: &Rejects<'_>, message: &str, options: &Options) -> Option<Cells> {
    let survey = Survey::of_message(rejects.stream, message.as_bytes(), options).ok();
    let (_, cells) = survey.filter(|survey| survey.rows == 1)?.reader().ok()?.next_named().ok()??;
    serde_json::from_str(&cells?).ok()
}

/// Also returns what is left out, and why.
fn gather(
    rejects: &Rejects<'_>,
    history: &History,
    mut repaired: Option<HashMap<String, Cells>>,
    outdated: &HashSet<String>,
    options: &Options,
) -> Result<(Vec<Batch>, Vec<String>)> {
    let (mut batches, mut unsplit, mut replaceable, mut forgotten) = (Vec::new(), 0, 0, 0);
    rejects.each(history, |reject| {
        let cells = match &mut repaired {
            Some(repaired) => repaired.remove(reject.id),
            None if reject.cells.is_empty() && reject.source == LoadSource::Kafka.as_str() => {
                reread(rejects, reject.original, options)
            }
            None => serde_json::from_str(reject.cells).ok(),
        };
        let source: Option<LoadSource> = serde_json::from_value(reject.source.into()).ok();
        match cells {
            _ if reject.load_id.is_empty() || outdated.contains(reject.id) => {}
            // The next file would bring the row again, beside the replayed one.
            _ if source.is_some_and(|source| rejects.stream.table.replacing.contains(&source)) => replaceable += 1,
            Some(_)
                if source.is_some_and(LoadSource::brings_files)
                    && rejects.selection.load.is_none()
                    && history.has_forgotten(reject.id) =>
            {
                forgotten += 1
            }
            Some(cells) => Batch::push(&mut batches, &reject, cells, &options.scratch)?,
            None => unsplit += u64::from(repaired.is_none()),
        }
        Ok(())
    })?;
    let left_out = [
        (outdated.len() as u64, "whose key has had a newer row since"),
        (unsplit, "that could not be split into cells; export them, fill in their cells, and replay the file"),
        (replaceable, "of a file under `load: replace`; load that file again"),
        (forgotten, "of files so old that they may have been loaded again since; name their load with --load"),
        (repaired.map_or(0, |rows| rows.len() as u64), "of the file, whose rejects are not open or not selected"),
    ];
    let remarks = left_out
        .iter()
        .filter(|(rows, _)| *rows > 0)
        .map(|(rows, why)| format!("{} {why}", counted(rows.cast_signed(), "row")));
    Ok((batches, remarks.collect()))
}
