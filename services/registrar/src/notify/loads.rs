//! Turns rows of the table of loads into notifications: loads that succeeded or failed, and persistent rejects.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use serde_json::json;
use tidemark_config::Event;
use tidemark_notify::{Detail, Digest};
use tidemark_schema::{Receipt, Status};
use tidemark_types::{ColumnView, Span, Timestamp, Value, counted};
use tidemark_workers::Failure;

/// Older loads cause no notification. Otherwise, adding `notify` to a pipeline would report every load that the topic
/// still has.
const MAX_LOAD_AGE: Span = Span::days(1);
const ERRORS_SHOWN: usize = 5;
/// Rejects are persistent when this many loads have had some, and the stream has not recovered in between.
const PERSISTENT_AFTER_LOADS: u64 = 3;
/// A stream has recovered when a clean load comes at least this long after the last reject.
const RECOVERY_PERIOD: Span = Span::seconds(600);
const REMIND_AFTER: Span = Span::days(1);

/// Builds the notifications about loads, and tracks the streak of rejects of each stream, by the stream's name.
#[derive(Default)]
pub(super) struct LoadNotifier(HashMap<String, RejectStreak>);

/// A stream's loads with rejects since it last recovered.
struct RejectStreak {
    loads: u64,
    rejected: u64,
    last_reject_at: Timestamp,
    notified_at: Option<Timestamp>,
}

pub(crate) struct EndedLoad {
    pub stream: String,
    /// The file's name, or else the source of the rows.
    pub origin: String,
    pub ended: Timestamp,
    pub receipt: Receipt,
}

impl LoadNotifier {
    /// Returns the digests for rows of the table of loads.
    pub fn digest(&mut self, batches: &[RecordBatch]) -> Result<Vec<Digest>, Failure> {
        let mut succeeded = Digest::new(Event::LoadSucceeded);
        let mut failed = Digest::new(Event::LoadFailed);
        let mut persistent = Digest::new(Event::PersistentRejects);
        for rows in batches {
            for load in ended_loads(rows)?.into_iter().filter(|load| load.ended + MAX_LOAD_AGE > Timestamp::now()) {
                let digest = if load.receipt.status == Status::Loaded { &mut succeeded } else { &mut failed };
                digest.accepted += load.receipt.accepted.cast_signed();
                digest.rejected += load.receipt.rejected.cast_signed();
                digest.add(|| load.detail());
                if let Some(detail) = self.track_rejects(&load) {
                    persistent.add(|| detail);
                }
            }
        }
        Ok(vec![succeeded, failed, persistent])
    }

    /// Updates the stream's streak. Returns a notification if the load makes the stream's rejects persistent.
    fn track_rejects(&mut self, EndedLoad { stream, ended, receipt, .. }: &EndedLoad) -> Option<Detail> {
        // A refused file had no rows read, so it neither continues a streak nor ends one.
        if receipt.status == Status::Refused {
            return None;
        }
        if receipt.rejected == 0 {
            self.0.retain(|other, streak| other != stream || streak.last_reject_at + RECOVERY_PERIOD > *ended);
            return None;
        }
        let streak = self.0.entry(stream.clone()).or_insert(RejectStreak {
            loads: 0,
            rejected: 0,
            last_reject_at: *ended,
            notified_at: None,
        });
        streak.loads += 1;
        streak.rejected += receipt.rejected;
        streak.last_reject_at = *ended;
        let was_notified_recently = streak.notified_at.is_some_and(|notified_at| notified_at + REMIND_AFTER > *ended);
        if streak.loads < PERSISTENT_AFTER_LOADS || was_notified_recently {
            return None;
        }
        streak.notified_at = Some(*ended);
        let RejectStreak { loads, rejected, .. } = *streak;
        let headline =
            format!("Persistent rejects in {stream}: {} in {loads} loads", counted(rejected.cast_signed(), "row"));
        let lines = errors(receipt).chain(["`tidemark rejects list` sums them up".to_owned()]);
        Some(Detail::new(&headline, lines, json!({"stream": stream, "loads": loads, "rejected": rejected})))
    }
}

impl EndedLoad {
    fn detail(&self) -> Detail {
        let Self { stream, origin, receipt, .. } = self;
        let Receipt { load_id, status, received, accepted, rejected, filtered, error, unmatched, .. } = receipt;
        let headline = match status {
            Status::Loaded => {
                format!("Load succeeded: {origin} into {stream}, {} accepted", counted(accepted.cast_signed(), "row"))
            }
            _ => format!("Load failed: {origin} into {stream}"),
        };
        let mut lines: Vec<String> = error.iter().cloned().collect();
        if *received > 0 {
            lines.push(format!("received {received}, accepted {accepted}, rejected {rejected}, filtered {filtered}"));
        }
        lines.extend(errors(receipt));
        lines.extend(unmatched.iter().map(|(stream, rows)| rows.describe(stream)));
        lines.push(format!("load {load_id}"));
        let unmatched: serde_json::Map<_, _> =
            unmatched.iter().map(|(stream, misses)| (stream.clone(), misses.rows.into())).collect();
        let error = error.as_ref().map(|error| error.replace('\0', ""));
        let facts = json!({
            "load_id": load_id, "stream": stream, "file": origin, "status": status, "error": error,
            "received": received, "accepted": accepted, "rejected": rejected, "filtered": filtered,
            "unmatched": unmatched,
        });
        Detail::new(&headline, lines, facts)
    }
}

fn errors(receipt: &Receipt) -> impl Iterator<Item = String> {
    receipt.errors.iter().take(ERRORS_SHOWN).map(ToString::to_string)
}

/// The loads that have ended, among rows of the table of loads.
pub(crate) fn ended_loads(rows: &RecordBatch) -> Result<Vec<EndedLoad>, Failure> {
    let [stream, file_name, source, receipt, ended] =
        ["stream", "file_name", "source", "receipt", "ended_at"].map(|name| ColumnView::named(rows, name));
    let views = [stream?, file_name?, source?, receipt?];
    let ended = ended?;
    let load = |row| {
        let [stream, file_name, source, receipt] =
            views.map(|view| if let Value::Text(text) = view.get(row) { Some(text.into_owned()) } else { None });
        let origin = file_name.unwrap_or(format!("rows by {}", source?));
        Some(EndedLoad {
            stream: stream?,
            origin,
            ended: ended.get(row).instant()?,
            receipt: serde_json::from_str(&receipt?).ok()?,
        })
    };
    Ok((0..rows.num_rows()).filter_map(load).collect())
}
