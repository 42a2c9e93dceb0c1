//! One open feed, as server-sent events.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tidemark_telemetry::metrics;
use tidemark_types::Timestamp;
use tokio::sync::watch;

use super::Feed;
use super::board::{Entry, Place};

/// Keeps proxies from closing the connection, and finds a viewer who has gone.
const HEARTBEAT: Duration = Duration::from_secs(15);

pub(super) struct Viewer {
    feed: Arc<Feed>,
    news: watch::Receiver<Option<String>>,
    /// `None` while it has no rows.
    place: Option<Place>,
    only_current: bool,
    told: Told,
}

#[derive(PartialEq)]
enum Told {
    Nothing,
    Ready { is_truncated: bool },
    Waiting(String),
}

impl Viewer {
    pub fn new(feed: Arc<Feed>, last_seen: Option<&str>, only_current: bool) -> Self {
        // An id that means nothing here leads to a reset, like one from another copy of the console.
        let place = last_seen.map(|id| parse_id(id).unwrap_or(Place { board: 0, read: 0, joined: 0 }));
        let viewer = Self { news: feed.news.subscribe(), feed, place, only_current, told: Told::Nothing };
        viewer.count(1.0);
        viewer
    }

    /// The next piece of the stream.
    pub async fn next(&mut self) -> Vec<u8> {
        loop {
            self.feed.demand.renew();
            let trouble = self.news.borrow_and_update().clone();
            let (events, is_at_end) = self.read(trouble);
            if !events.is_empty() {
                return events;
            } else if !is_at_end {
                tokio::task::yield_now().await;
            } else if tokio::time::timeout(HEARTBEAT, self.news.changed()).await.is_err() {
                return b":\n\n".into();
            }
        }
    }

    /// Also returns whether there is no more to read for now.
    fn read(&mut self, trouble: Option<String>) -> (Vec<u8>, bool) {
        let mut out = Vec::new();
        if let Some(why) = trouble.as_ref().filter(|why| self.told != Told::Waiting((*why).clone())) {
            event(&mut out, Some("waiting"), None, json!({"detail": why}).to_string().as_bytes());
            self.told = Told::Waiting(why.clone());
        }
        let shown = self.feed.board.read();
        let Some(board) = shown.as_ref().filter(|_| trouble.is_none()) else { return (out, true) };
        if self.place.take_if(|place| !board.can_go_on(*place)).is_some() {
            event(&mut out, Some("reset"), Some(board.start()), b"{}");
            self.told = Told::Nothing;
        }
        let place = self.place.get_or_insert(board.start());
        let now = self.only_current.then(Timestamp::now);
        let entries = board.read(place, now);
        let (is_at_end, is_truncated) = (board.is_end(*place), board.is_truncated(now));
        drop(shown);

        for (read, Entry { key, row, .. }) in entries {
            event(&mut out, row.is_none().then_some("delete"), Some(Place { read, ..*place }), &row.unwrap_or(key));
        }
        if is_at_end && self.told != (Told::Ready { is_truncated }) {
            self.told = Told::Ready { is_truncated };
            let data = json!({"truncated": is_truncated, "now": Timestamp::now().to_string()});
            event(&mut out, Some("ready"), Some(*place), data.to_string().as_bytes());
        }
        (out, is_at_end)
    }

    fn count(&self, change: f64) {
        metrics::LIVE_VIEWERS.with_label_values(&[&self.feed.table.namespace, &self.feed.table.name]).add(change);
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        self.count(-1.0);
    }
}

/// `data` is JSON, which has no line break of its own.
fn event(out: &mut Vec<u8>, name: Option<&str>, place: Option<Place>, data: &[u8]) {
    let _ = name.map(|name| writeln!(out, "event: {name}"));
    let _ = place.map(|Place { board, read, joined }| writeln!(out, "id: {board:x}-{joined:x}-{read:x}"));
    [b"data: ", data, b"\n\n"].into_iter().for_each(|part| out.extend_from_slice(part));
}

fn parse_id(id: &str) -> Option<Place> {
    let mut numbers = id.split('-').map(|part| u64::from_str_radix(part, 16).ok());
    Some(Place { board: numbers.next()??, joined: numbers.next()??, read: numbers.next()?? })
}
