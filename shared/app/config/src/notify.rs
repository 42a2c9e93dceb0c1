//! The compiled `notify` section: the channels, and the events that each is sent.

use std::path::PathBuf;

use chrono::NaiveTime;
use chrono_tz::Tz;
use lettre::message::Mailbox;
use tidemark_schema::first_instant_at;
use tidemark_types::Timestamp;

use crate::Event;
use crate::spec::MailTls;

#[derive(Debug, Default)]
pub struct Notify {
    pub channels: Vec<Channel>,
    pub(crate) summary_at: NaiveTime,
    pub(crate) zone: Tz,
}

#[derive(Clone)]
pub struct Channel {
    pub events: Vec<Event>,
    pub route: Route,
}

/// Where a channel's messages go. A route may hold secrets, so it does not implement `Debug`.
#[derive(Clone)]
pub enum Route {
    Email(Box<Mail>),
    Slack(url::Url),
    Webhook { address: url::Url, headers: Vec<(String, String)> },
}

#[derive(Clone)]
pub struct Mail {
    pub host: String,
    pub port: u16,
    /// The name to greet the server with.
    pub helo: Option<String>,
    pub tls: MailTls,
    pub authority: Option<PathBuf>,
    /// The user and the password.
    pub login: Option<[String; 2]>,
    pub from: Mailbox,
    pub to: Vec<Mailbox>,
}

impl Notify {
    /// The channels that subscribe to an event.
    pub fn channels_for(&self, event: Event) -> impl Iterator<Item = &Channel> {
        self.channels.iter().filter(move |channel| channel.events.contains(&event))
    }

    pub fn wants(&self, event: Event) -> bool {
        self.channels_for(event).next().is_some()
    }

    /// Returns the local date of the latest summary that is due, and the start and end of the period that it covers.
    pub fn summary_due(&self, now: Timestamp) -> Option<(String, [Timestamp; 2])> {
        let today = now.utc().with_timezone(&self.zone).date_naive();
        let due = |day: chrono::NaiveDate| first_instant_at(self.zone, day.and_time(self.summary_at));
        let day = if due(today) <= now { today } else { today.pred_opt()? };
        Some((day.to_string(), [due(day.pred_opt()?), due(day)]))
    }
}

impl Channel {
    /// The kind of channel. A pipeline has at most one channel of each kind.
    pub fn name(&self) -> &'static str {
        match self.route {
            Route::Email(_) => "email",
            Route::Slack(_) => "slack",
            Route::Webhook { .. } => "webhook",
        }
    }
}

impl std::fmt::Debug for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Channel({})", self.name())
    }
}
