//! What there is to tell of loads.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use serde_json::json;
use tidemark_config::Event;
use tidemark_notify::{Detail, Digest};
use tidemark_schema::{Receipt, Status};
use tidemark_types::{Span, Timestamp, Value, View, counted};
use tidemark_workers::Failure;

/// Older loads are no news, as when `notify` has just been added.
const NEWS_FOR: Span = Span::days(1);
const ERRORS_SHOWN: usize = 5;
/// Rejects are persistent when this many loads have had some, and the stream has not recovered in between.
const PERSISTENT: u64 = 3;
/// It has recovered when a clean load comes at least this long after the last reject.
const RECOVERY: Span = Span::seconds(600);
const REMIND_AFTER: Span = Span::days(1);

/// By stream.
#[derive(Default)]
pub(super) struct Loads(HashMap<String, Streak>);

struct Streak {
    loads: u64,
    rejected: u64,
    last: Timestamp,
    told: Option<Timestamp>,
}

pub(crate) struct Load {
    pub stream: String,
    /// The file's name, or else how it came.
    pub what: String,
    pub ended: Timestamp,
    pub receipt: Receipt,
}

impl Loads {
    /// The rows are those of the table of loads.
    pub fn digest(&mut self, batches: &[RecordBatch]) -> Result<Vec<Digest>, Failure> {
        let [mut succeeded, mut failed, mut persistent] =
            [Event::LoadSucceeded, Event::LoadFailed, Event::PersistentRejects].map(Digest::new);
        for rows in batches {
            for load in ended(rows)?.into_iter().filter(|load| load.ended + NEWS_FOR > Timestamp::now()) {
                let digest = if load.receipt.status == Status::Loaded { &mut succeeded } else { &mut failed };
                digest.accepted += load.receipt.accepted.cast_signed();
                digest.rejected += load.receipt.rejected.cast_signed();
                digest.add(|| load.detail());
                self.count(&load).into_iter().for_each(|detail| persistent.add(|| detail));
            }
        }
        Ok(vec![succeeded, failed, persistent])
    }

    /// Says so if the load makes its stream's rejects persistent.
    fn count(&mut self, Load { stream, ended, receipt, .. }: &Load) -> Option<Detail> {
        if receipt.status == Status::Refused {
            return None;
        }
        if receipt.rejected == 0 {
            self.0.retain(|other, streak| other != stream || streak.last + RECOVERY > *ended);
            return None;
        }
        let streak = self.0.entry(stream.clone()).or_insert(Streak { loads: 0, rejected: 0, last: *ended, told: None });
        (streak.loads, streak.rejected, streak.last) = (streak.loads + 1, streak.rejected + receipt.rejected, *ended);
        if streak.loads < PERSISTENT || streak.told.is_some_and(|told| told + REMIND_AFTER > *ended) {
            return None;
        }
        streak.told = Some(*ended);
        let Streak { loads, rejected, .. } = *streak;
        let headline =
            format!("Persistent rejects in {stream}: {} in {loads} loads", counted(rejected.cast_signed(), "row"));
        let lines = errors(receipt).chain(["`tidemark rejects list` sums them up".to_owned()]);
        Some(Detail::new(&headline, lines, json!({"stream": stream, "loads": loads, "rejected": rejected})))
    }
}

impl Load {
    fn detail(&self) -> Detail {
        let Self { stream, what, receipt, .. } = self;
        let Receipt { load_id, status, received, accepted, rejected, filtered, error, unmatched, .. } = receipt;
        let headline = match status {
            Status::Loaded => {
                format!("Load succeeded: {what} into {stream}, {} accepted", counted(accepted.cast_signed(), "row"))
            }
            _ => format!("Load failed: {what} into {stream}"),
        };
        let counts = (*received > 0)
            .then(|| format!("received {received}, accepted {accepted}, rejected {rejected}, filtered {filtered}"));
        let misses = unmatched.iter().map(|(stream, rows)| rows.describe(stream));
        let lines =
            error.iter().cloned().chain(counts).chain(errors(receipt)).chain(misses).chain([format!("load {load_id}")]);
        let unmatched: serde_json::Map<_, _> =
            unmatched.iter().map(|(stream, it)| (stream.clone(), it.rows.into())).collect();
        let facts = json!({
            "load_id": load_id, "stream": stream, "file": what, "status": status, "error": error.as_ref().map(|it| it.replace('\0', "")),
            "received": received, "accepted": accepted, "rejected": rejected, "filtered": filtered, "unmatched": unmatched,
        });
        Detail::new(&headline, lines, facts)
    }
}

fn errors(receipt: &Receipt) -> impl Iterator<Item = String> {
    receipt.errors.iter().take(ERRORS_SHOWN).map(ToString::to_string)
}

pub(crate) fn ended(rows: &RecordBatch) -> Result<Vec<Load>, Failure> {
    let [stream, file_name, source, receipt, ended] =
        ["stream", "file_name", "source", "receipt", "ended_at"].map(|name| View::named(rows, name));
    let (views, ended) = ([stream?, file_name?, source?, receipt?], ended?);
    let load = |row| {
        let [stream, file_name, source, receipt] =
            views.map(|view| if let Value::Text(text) = view.get(row) { Some(text.into_owned()) } else { None });
        let what = file_name.unwrap_or(format!("rows by {}", source?));
        Some(Load {
            stream: stream?,
            what,
            ended: ended.get(row).instant()?,
            receipt: serde_json::from_str(&receipt?).ok()?,
        })
    };
    Ok((0..rows.num_rows()).filter_map(load).collect())
}
