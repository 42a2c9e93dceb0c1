//! The `notify` section as written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::source::{or_text, short_for};
use super::{OneOrMany, Text, choice};

/// Who is told of what. A channel whose address is empty, as from "${UNSET:-}", is off.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Notify")]
pub struct NotifySpec {
    /// All but load_succeeded and daily_summary by default.
    #[serde(default, deserialize_with = "choice::enum_list")]
    pub on: Option<Vec<Event>>,
    pub email: Option<EmailSpec>,
    pub slack: Option<HookSpec>,
    pub webhook: Option<HookSpec>,
    /// When the daily summary is sent. 07:00 by default.
    pub summary_at: Option<Text>,
    /// The zone of that time. UTC by default.
    pub timezone: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    LoadSucceeded,
    /// It was refused, or every row was rejected.
    LoadFailed,
    /// Load after load of a stream has rejects.
    PersistentRejects,
    PartitionDeleted,
    Anomaly,
    /// A table cannot be looked after, or a deletion is held back.
    UpkeepFailed,
    /// A model's run, its export or its copy to Postgres has failed, and so have its retries.
    ModelFailed,
    /// A check of `expect` has begun to fail, or a load has other columns than its stream.
    CheckFailed,
    DailySummary,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Email")]
pub struct EmailSpec {
    /// The SMTP server, as HOST:PORT. The port is 587 by default.
    pub server: Text,
    /// starttls by default; implicit on port 465; none for a server on this machine, unless `ca` is given.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub tls: Option<MailTls>,
    /// A PEM file with the only authorities to trust, relative to the pipeline file.
    pub ca: Option<Text>,
    pub user: Option<Text>,
    /// Take it from the environment: "${SMTP_PASSWORD}".
    pub password: Option<Text>,
    /// The name to greet the server with. By default the machine's, if that is a full domain name, or else the sender's domain.
    pub helo: Option<Text>,
    pub from: Text,
    /// An address, or a list of them.
    pub to: OneOrMany,
    /// Events for this channel, in place of the common ones.
    #[serde(default, deserialize_with = "choice::enum_list")]
    pub on: Option<Vec<Event>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum MailTls {
    Starttls,
    Implicit,
    None,
}

/// An address that messages are posted to.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(rename = "Hook", transform = or_text)]
pub struct HookSpec {
    /// Take it from the environment if it has a secret: "${SLACK_WEBHOOK}".
    pub url: Option<Text>,
    /// For a webhook.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub headers: IndexMap<Text, Text>,
    /// Events for this channel, in place of the common ones.
    #[serde(default, deserialize_with = "choice::enum_list")]
    pub on: Option<Vec<Event>>,
}

short_for!(HookSpec.url);

impl Event {
    pub const ALL: [Self; 9] = [
        Self::LoadSucceeded,
        Self::LoadFailed,
        Self::PersistentRejects,
        Self::PartitionDeleted,
        Self::Anomaly,
        Self::UpkeepFailed,
        Self::ModelFailed,
        Self::CheckFailed,
        Self::DailySummary,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::LoadSucceeded => "load_succeeded",
            Self::LoadFailed => "load_failed",
            Self::PersistentRejects => "persistent_rejects",
            Self::PartitionDeleted => "partition_deleted",
            Self::Anomaly => "anomaly",
            Self::UpkeepFailed => "upkeep_failed",
            Self::ModelFailed => "model_failed",
            Self::CheckFailed => "check_failed",
            Self::DailySummary => "daily_summary",
        }
    }
}
