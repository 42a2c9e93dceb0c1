//! One client's connection to a live feed: turns the cache's entries after its cursor into server-sent events.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tidemark_telemetry::metrics;
use tidemark_types::Timestamp;
use tokio::sync::watch;

use super::LiveFeed;
use super::row_cache::{Cursor, Entry};

/// An idle feed sends a comment this often. That keeps proxies from closing the connection, and the failed write shows
/// when a viewer has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);

pub(super) struct Viewer {
    feed: Arc<LiveFeed>,
    /// Wakes the viewer when the cache changes, and has the reason if the cache may be behind.
    updates: watch::Receiver<Option<String>>,
    /// `None` while the viewer has no rows.
    cursor: Option<Cursor>,
    /// Whether the viewer wants only the windows that have not ended or, if all have ended, the latest one.
    only_current: bool,
    sent_status: SentStatus,
}

/// The status event that the viewer was last sent.
#[derive(PartialEq)]
enum SentStatus {
    Nothing,
    Ready { is_truncated: bool },
    Waiting(String),
}

impl Viewer {
    /// `last_seen` is the id of the last event that a reconnecting viewer got.
    pub fn new(feed: Arc<LiveFeed>, last_seen: Option<&str>, only_current: bool) -> Self {
        // An id that cannot be parsed becomes a cursor of no cache. The viewer then gets a `reset` event, as it does
        // for an id from another instance of the console.
        let cursor = last_seen.map(|id| parse_id(id).unwrap_or(Cursor { cache: 0, read: 0, joined: 0 }));
        let viewer =
            Self { updates: feed.updates.subscribe(), feed, cursor, only_current, sent_status: SentStatus::Nothing };
        viewer.add_to_viewer_gauge(1.0);
        viewer
    }

    /// The next piece of the stream.
    pub async fn next(&mut self) -> Vec<u8> {
        loop {
            self.feed.demand.renew();
            let outage = self.updates.borrow_and_update().clone();
            let (events, is_at_end) = self.read(outage);
            if !events.is_empty() {
                return events;
            } else if !is_at_end {
                tokio::task::yield_now().await;
            } else if tokio::time::timeout(HEARTBEAT_INTERVAL, self.updates.changed()).await.is_err() {
                // A comment, which clients ignore.
                return b":\n\n".into();
            }
        }
    }

    /// Returns the events to send, and whether there is no more to read for now.
    fn read(&mut self, outage: Option<String>) -> (Vec<u8>, bool) {
        let mut out = Vec::new();
        if let Some(why) = &outage
            && self.sent_status != SentStatus::Waiting(why.clone())
        {
            write_event(&mut out, Some("waiting"), None, json!({"detail": why}).to_string().as_bytes());
            self.sent_status = SentStatus::Waiting(why.clone());
        }
        if outage.is_some() {
            return (out, true);
        }
        let published = self.feed.cache.read();
        let Some(cache) = published.as_ref() else { return (out, true) };
        if self.cursor.take_if(|cursor| !cache.can_resume(*cursor)).is_some() {
            write_event(&mut out, Some("reset"), Some(cache.start()), b"{}");
            self.sent_status = SentStatus::Nothing;
        }
        let cursor = self.cursor.get_or_insert(cache.start());
        let now = self.only_current.then(Timestamp::now);
        let entries = cache.read(cursor, now);
        let is_at_end = cache.is_end(*cursor);
        let is_truncated = cache.is_truncated(now);
        drop(published);

        for (read, Entry { key, row, .. }) in entries {
            let name = row.is_none().then_some("delete");
            write_event(&mut out, name, Some(Cursor { read, ..*cursor }), &row.unwrap_or(key));
        }
        if is_at_end && self.sent_status != (SentStatus::Ready { is_truncated }) {
            self.sent_status = SentStatus::Ready { is_truncated };
            let data = json!({"truncated": is_truncated, "now": Timestamp::now().to_string()});
            write_event(&mut out, Some("ready"), Some(*cursor), data.to_string().as_bytes());
        }
        (out, is_at_end)
    }

    fn add_to_viewer_gauge(&self, change: f64) {
        metrics::LIVE_VIEWERS.with_label_values(&[&self.feed.table.namespace, &self.feed.table.name]).add(change);
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        self.add_to_viewer_gauge(-1.0);
    }
}

/// Appends a server-sent event. `data` is JSON, which has no line break of its own.
fn write_event(out: &mut Vec<u8>, name: Option<&str>, cursor: Option<Cursor>, data: &[u8]) {
    if let Some(name) = name {
        let _ = writeln!(out, "event: {name}");
    }
    if let Some(Cursor { cache, read, joined }) = cursor {
        let _ = writeln!(out, "id: {cache:x}-{joined:x}-{read:x}");
    }
    out.extend_from_slice(b"data: ");
    out.extend_from_slice(data);
    out.extend_from_slice(b"\n\n");
}

fn parse_id(id: &str) -> Option<Cursor> {
    let mut numbers = id.split('-').map(|part| u64::from_str_radix(part, 16).ok());
    Some(Cursor { cache: numbers.next()??, joined: numbers.next()??, read: numbers.next()?? })
}
