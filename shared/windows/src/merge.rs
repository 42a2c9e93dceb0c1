//! The work that is done once a commit: adding partial results to their groups, and saying what that has changed.

use tidemark_pipeline::{Shape, Window};
use tidemark_store::Snapshot;
use tidemark_values::Timestamp;

use crate::group::Partial;
use crate::panes::Panes;
use crate::round::Round;
use crate::sessions::Sessions;
use crate::sheet::{Output, Sheet};
use crate::{WindowError, alerts, leaders};

pub(crate) struct Merge {
    groups: Groups,
    /// The partitions of the stream whose replaceable rows go before `pending` come.
    replaced: Vec<u16>,
    pending: Vec<Partial>,
}

enum Groups {
    Panes(Panes),
    Sessions(Sessions),
}

impl Merge {
    pub fn restore(window: &Window, stored: &Snapshot<'_>, watermark: Timestamp) -> Result<Self, WindowError> {
        let groups = match window.shape {
            Shape::Grid(grid) => Groups::Panes(Panes::restore(Some(grid), stored, watermark)?),
            Shape::Running => Groups::Panes(Panes::restore(None, stored, watermark)?),
            Shape::Session(_) => Groups::Sessions(Sessions::restore(stored)?),
        };
        Ok(Self { groups, replaced: Vec::new(), pending: Vec::new() })
    }

    pub fn groups_in_memory(&self) -> usize {
        match &self.groups {
            Groups::Panes(panes) => panes.len(),
            Groups::Sessions(sessions) => sessions.len(),
        }
    }

    /// Whether a flush that closes the windows up to `time` would have anything to do.
    pub fn has_work_by(&self, time: Timestamp) -> bool {
        let first_end = match &self.groups {
            Groups::Panes(panes) => panes.first_end(),
            Groups::Sessions(sessions) => sessions.first_end(),
        };
        !self.pending.is_empty() || first_end.is_some_and(|end| end <= time)
    }

    pub fn replace(&mut self, partition: u16) {
        self.pending.retain(|partial| partial.part.replaced_by != Some(partition));
        self.replaced.push(partition);
    }

    pub fn add(&mut self, partials: Vec<Partial>) {
        self.pending.extend(partials);
    }

    /// The changes to the window's table, and to its alerts.
    pub fn flush(&mut self, round: &mut Round<'_>) -> Result<Vec<Output>, WindowError> {
        let (replaced, pending) = (std::mem::take(&mut self.replaced), std::mem::take(&mut self.pending));
        let (window, mut sheet) = (round.window, Sheet::new(round.window));
        let deleted = match &mut self.groups {
            Groups::Panes(panes) => {
                (!replaced.is_empty()).then(|| panes.replace(&replaced, round)).transpose()?;
                panes.add(pending, round)?;
                panes.settle(round, &mut sheet)?
            }
            Groups::Sessions(sessions) => {
                (!replaced.is_empty()).then(|| sessions.replace(&replaced, round)).transpose()?;
                sessions.add(pending, round)?;
                sessions.settle(round, &mut sheet)?
            }
        };
        let results = sheet.finish()?;
        let alerts = window.anomaly.as_ref().map(|rule| alerts::judge(rule, &results, &deleted, round)).transpose()?;
        let results = match &window.top {
            Some(top) => leaders::rank(top, &results, deleted, round)?,
            None => Output::of_groups(&window.table, &deleted, results)?,
        };
        Ok([results].into_iter().chain(alerts).collect())
    }
}
