//! Takes a digest and gives its subject, its text, and the JSON that Slack and webhooks take.

use serde_json::{Value, json};
use tidemark_config::Event;
use tidemark_types::counted;
use uuid::Uuid;

use crate::Digest;

const MAX_SUBJECT_CHARS: usize = 200;
/// Slack truncates a message at 40,000 characters, and an escaped character takes up to five.
const MAX_SLACK_CHARS: usize = 7000;

pub struct Message {
    /// The id is the same on every attempt, so that a receiver can detect a duplicate.
    pub id: Uuid,
    pub pipeline: String,
    pub digest: Digest,
}

impl Message {
    pub fn subject(&self) -> String {
        let Digest { event, count, accepted, rejected, details } = &self.digest;
        let summary = match (event, details.first()) {
            (_, Some(only)) if *count == 1 => only.headline.chars().take(MAX_SUBJECT_CHARS).collect(),
            (Event::LoadSucceeded, _) => {
                format!(
                    "{} succeeded: {} accepted, {rejected} rejected",
                    counted(*count, "load"),
                    counted(*accepted, "row")
                )
            }
            (Event::LoadFailed, _) => format!("{} failed", counted(*count, "load")),
            (Event::PersistentRejects, _) => format!("{} of persistent rejects", counted(*count, "report")),
            (Event::PartitionDeleted, _) => format!("{} deleted", counted(*count, "partition")),
            (Event::Anomaly, _) => format!("{count} anomalies"),
            (Event::UpkeepFailed, _) => format!("upkeep failed {}", counted(*count, "time")),
            (Event::ModelFailed, _) => format!("{} failed", counted(*count, "model")),
            (Event::CheckFailed, _) => format!("{} failed", counted(*count, "check")),
            (Event::DailySummary, _) => format!("{count} daily summaries"),
        };
        format!("[{}] {summary}", self.pipeline)
    }

    pub fn text(&self) -> String {
        let Digest { count, details, .. } = &self.digest;
        let mut paragraphs = Vec::new();
        for detail in details {
            let append_line = |text: String, line: &String| format!("{text}\n  {line}");
            paragraphs.push(detail.lines.iter().fold(detail.headline.clone(), append_line));
        }
        let more = count - details.len() as i64;
        if more > 0 {
            paragraphs.push(format!("And {more} more."));
        }
        paragraphs.join("\n\n") + "\n"
    }

    /// Returns the request body for Slack, with markup, mentions and link previews turned off.
    pub(crate) fn slack_body(&self) -> Value {
        let text = match self.digest.count {
            1 => format!("[{}] {}", self.pipeline, self.text()),
            _ => format!("{}\n\n{}", self.subject(), self.text()),
        };
        let text: String = text.chars().take(MAX_SLACK_CHARS).collect();
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        json!({"text": text, "mrkdwn": false, "parse": "none", "unfurl_links": false, "unfurl_media": false})
    }

    pub(crate) fn webhook_body(&self) -> Value {
        let Digest { event, count, details, .. } = &self.digest;
        json!({
            "id": self.id,
            "pipeline": self.pipeline,
            "event": event.as_str(),
            "count": count,
            "subject": self.subject(),
            "text": self.text(),
            "details": Vec::from_iter(details.iter().map(|detail| &detail.facts)),
        })
    }
}
