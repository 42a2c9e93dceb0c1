//! Lists a table's earlier versions, and finds the one for a given time.
//! If the pipeline file gives the table a `history`, the files of those versions stay in place.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use deltalake::kernel::Action;
use deltalake::table::state::DeltaTableState;
use futures::{TryStreamExt, future};
use serde::Serialize;
use tidemark_types::{Span, Timestamp};

use crate::commit::Intent;
use crate::properties::{HISTORY_PROPERTY, history_properties};
use crate::{Commit, LakeError, Log, Writer, layout};

/// A moment in a table's past.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AsOf {
    Version(u64),
    Time(Timestamp),
}

/// What one commit did.
#[derive(Serialize)]
pub struct Version {
    pub version: u64,
    pub time: String,
    pub operation: String,
    pub files_added: usize,
    pub files_removed: usize,
}

impl FromStr for AsOf {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(version) = text.parse::<u64>() {
            return Ok(Self::Version(version));
        }
        if let Some(time) = parse_utc(text) {
            return Ok(Self::Time(Timestamp::from_micros(time.and_utc().timestamp_micros())));
        }
        match humantime::parse_duration(text) {
            Ok(ago) => Ok(Self::Time(Timestamp::now() - Span::from(ago))),
            Err(_) => Err("give a version like 12, a time in UTC like \"2026-03-01 14:30\", or how long ago, like 2h"),
        }
    }
}

/// Parses an RFC 3339 time, a time without a zone, or a date. The last two are taken as UTC.
fn parse_utc(text: &str) -> Option<NaiveDateTime> {
    let with_zone = DateTime::parse_from_rfc3339(text).ok().map(|time| time.naive_utc());
    let without_zone = |format| NaiveDateTime::parse_from_str(&text.replace('T', " "), format).ok();
    let midnight = text.parse::<NaiveDate>().ok().map(|day| day.and_time(NaiveTime::MIN));
    with_zone.or(without_zone("%F %T%.f")).or(without_zone("%F %R")).or(midnight)
}

impl fmt::Display for AsOf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(version) => write!(f, "version {version}"),
            Self::Time(time) => time.fmt(f),
        }
    }
}

impl Writer {
    /// Stores the table's `history` in the log if it has changed, so that all writers and readers use the same setting.
    pub(crate) async fn configure_history(&mut self) -> Result<(), LakeError> {
        let is_current =
            history_properties(&self.table).iter().all(|(key, value)| self.log.property(key) == Some(value));
        if is_current {
            return Ok(());
        }
        // `Log::note` reads only our latest commit, so this one repeats the note.
        let commit = Commit { note: self.log.note().await?, ..Commit::default() };
        self.commit_as(&commit, &Intent::ConfigureHistory).await
    }
}

impl Log {
    /// How long earlier versions stay readable. `None` if the table keeps none.
    pub fn history(&self) -> Option<Span> {
        let seconds = self.property(HISTORY_PROPERTY)?.parse().ok().filter(|seconds| *seconds > 0)?;
        Some(Duration::from_secs(seconds).into())
    }

    /// Returns the paths of recently removed files, each with whether the table's `history` still needs the file.
    pub(crate) async fn removed_files(&self) -> Result<HashMap<String, bool>, LakeError> {
        // In milliseconds, as the log has them.
        let oldest = self.history().map(|history| (Timestamp::now() - history).micros() / 1000);
        let state = DeltaTableState::try_new(self.store.as_ref(), Some(self.version())).await?;
        let removed = state.all_tombstones(self.store.as_ref()).map_ok(|file| {
            let is_needed = oldest.is_some() && file.deletion_timestamp() >= oldest;
            (file.path().into_owned(), is_needed)
        });
        Ok(removed.try_collect().await?)
    }

    /// Returns the latest commits, newest first.
    pub async fn versions(&self, limit: usize) -> Result<Vec<Version>, LakeError> {
        let mut versions = Vec::new();
        for (version, time) in self.commit_times().await?.into_iter().rev().take(limit) {
            let actions = self.actions(version).await?.unwrap_or_default();
            let operation = actions.iter().find_map(|action| match action {
                Action::CommitInfo(commit) => commit.operation.as_deref().map(str::to_lowercase),
                _ => None,
            });
            versions.push(Version {
                version,
                time: time.to_string(),
                operation: operation.unwrap_or_default(),
                files_added: actions.iter().filter(|action| matches!(action, Action::Add(_))).count(),
                files_removed: actions.iter().filter(|action| matches!(action, Action::Remove(_))).count(),
            });
        }
        Ok(versions)
    }

    /// Returns the version that `as_of` means, if its files are still kept.
    pub(crate) async fn version_as_of(&self, as_of: AsOf, table: &str) -> Result<u64, LakeError> {
        let times = self.commit_times().await?;
        let refused = |why| LakeError::NoHistory { table: table.to_owned(), as_of: as_of.to_string(), why };
        let index = times.iter().rposition(|(version, time)| match as_of {
            AsOf::Version(wanted) => *version == wanted,
            AsOf::Time(wanted) => *time <= wanted,
        });
        let index = index.ok_or_else(|| refused(format!("it has no such version; see `tidemark history {table}`")))?;
        // The latest version can always be read. An earlier one lasts for `history` from the commit that replaced it.
        match (times.get(index + 1), self.history()) {
            (Some(_), None) => Err(refused("it keeps no earlier versions; give it `history: 7d`".to_owned())),
            (Some((_, replaced_at)), Some(history)) if *replaced_at < Timestamp::now() - history => {
                Err(refused(format!("its `history` goes back only {history}")))
            }
            _ => Ok(times[index].0),
        }
    }

    /// Returns when each version that the log still has was committed, oldest first.
    async fn commit_times(&self) -> Result<Vec<(u64, Timestamp)>, LakeError> {
        let entries = self.store.object_store(None).list(Some(&layout::LOG.into())).try_filter_map(|entry| {
            let version = entry.location.filename().and_then(|name| name.strip_suffix(".json")?.parse().ok());
            let time = Timestamp::from_micros(entry.last_modified.timestamp_micros());
            future::ok(version.map(|version| (version, time)))
        });
        let mut times: Vec<_> = entries.try_collect().await?;
        times.sort();
        Ok(times)
    }
}
