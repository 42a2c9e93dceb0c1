//! Takes events of one kind and gives a digest: their counts, and the details of the first few.

use serde::{Deserialize, Serialize};
use tidemark_config::Event;

const MAX_LINE_CHARS: usize = 500;

/// A summary of events of one kind.
#[derive(Clone, Debug)]
pub struct Digest {
    pub event: Event,
    pub count: i64,
    /// For events about loads: the rows that were accepted, and those that were rejected.
    pub accepted: i64,
    pub rejected: i64,
    /// The details of the first few events.
    pub details: Vec<Detail>,
}

/// One event. Its texts may quote users' data, and are single lines.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detail {
    pub headline: String,
    pub lines: Vec<String>,
    /// The event in machine-readable form, for webhooks.
    pub facts: serde_json::Value,
}

impl Digest {
    pub const MAX_DETAILS: usize = 20;

    pub fn new(event: Event) -> Self {
        Self { event, count: 0, accepted: 0, rejected: 0, details: Vec::new() }
    }

    pub fn of(event: Event, detail: Detail) -> Self {
        Self { count: 1, details: vec![detail], ..Self::new(event) }
    }

    /// Counts one event. `detail` is called only while the digest has room for it.
    pub fn add(&mut self, detail: impl FnOnce() -> Detail) {
        self.count += 1;
        if self.details.len() < Self::MAX_DETAILS {
            self.details.push(detail());
        }
    }
}

impl Detail {
    pub fn new(headline: &str, lines: impl IntoIterator<Item = String>, facts: serde_json::Value) -> Self {
        Self { headline: one_line(headline), lines: lines.into_iter().map(|line| one_line(&line)).collect(), facts }
    }
}

/// Returns the text as one line of bounded length, so that it cannot add a header to a mail or pass for a line of ours.
fn one_line(text: &str) -> String {
    let breaks_line = |c: char| c.is_control() || ['\u{2028}', '\u{2029}'].contains(&c);
    let mut line: String = text.chars().take(MAX_LINE_CHARS).map(|c| if breaks_line(c) { ' ' } else { c }).collect();
    if text.chars().nth(MAX_LINE_CHARS).is_some() {
        line.push('…');
    }
    line
}
