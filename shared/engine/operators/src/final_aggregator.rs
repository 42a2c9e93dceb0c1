//! The second phase of aggregation, once a commit: merges partial results into their groups, and gives the changes.

use tidemark_plan::{Window, WindowKind};
use tidemark_state::Store;
use tidemark_types::Timestamp;

use crate::aligned_windows::AlignedWindows;
use crate::flush_context::FlushContext;
use crate::group::KeyedPartial;
use crate::large_group_cache::LargeGroupCache;
use crate::output_builder::{Output, OutputBuilder};
use crate::session_windows::SessionWindows;
use crate::state::Progress;
use crate::{WindowError, anomaly, top_n};

pub(crate) struct FinalAggregator {
    windows: Windows,
    large: LargeGroupCache,
    /// The partitions of the stream whose replaceable rows are removed before `pending` is added.
    replaced: Vec<u16>,
    pending: Vec<KeyedPartial>,
}

enum Windows {
    Aligned(AlignedWindows),
    Session(SessionWindows),
}

impl FinalAggregator {
    pub fn restore(window: &Window, stored: &Store) -> Result<Self, WindowError> {
        let windows = match window.shape {
            WindowKind::Grid(grid) => Windows::Aligned(AlignedWindows::restore(Some(grid), stored)?),
            WindowKind::Running => Windows::Aligned(AlignedWindows::restore(None, stored)?),
            WindowKind::Session(_) => Windows::Session(SessionWindows::restore(stored)?),
        };
        Ok(Self { windows, large: LargeGroupCache::default(), replaced: Vec::new(), pending: Vec::new() })
    }

    pub fn open_groups(&self, progress: &Progress) -> u64 {
        match &self.windows {
            Windows::Aligned(windows) => windows.open_groups(),
            Windows::Session(_) => progress.open_sessions,
        }
    }

    /// Whether a flush that closes the windows up to `time` would have anything to do.
    pub fn has_work_by(&self, time: Timestamp) -> bool {
        let first_end = match &self.windows {
            Windows::Aligned(windows) => windows.first_end(),
            Windows::Session(windows) => windows.first_end(),
        };
        !self.pending.is_empty() || first_end.is_some_and(|end| end <= time)
    }

    pub fn replace(&mut self, partition: u16) {
        self.pending.retain(|partial| partial.part.replaced_by != Some(partition));
        self.replaced.push(partition);
    }

    pub fn add(&mut self, partials: Vec<KeyedPartial>) {
        if self.pending.is_empty() { self.pending = partials } else { self.pending.extend(partials) }
    }

    /// Returns the changes to the window's table, and to its alerts.
    pub fn flush(&mut self, context: &mut FlushContext<'_>) -> Result<Vec<Output>, WindowError> {
        let replaced = std::mem::take(&mut self.replaced);
        let pending = std::mem::take(&mut self.pending);
        let window = context.window;
        let mut output = OutputBuilder::new(window);
        match &mut self.windows {
            Windows::Aligned(windows) => windows.flush(&replaced, pending, &mut self.large, context, &mut output)?,
            Windows::Session(windows) => windows.flush(&replaced, pending, &mut self.large, context, &mut output)?,
        }
        self.large.trim(context.budget.large_bytes);
        let deleted = std::mem::take(&mut output.deleted);
        let closed = std::mem::take(&mut output.closed);
        let results = output.finish()?;
        let alerts = match &window.anomaly {
            Some(rule) => Some(anomaly::detect(rule, &results, &deleted, context)?),
            None => None,
        };
        let results = match &window.top {
            Some(top) => top_n::rank(top, &results, deleted, &closed, context)?,
            None => Output::of_groups(&window.table, &deleted, results)?,
        };
        Ok([results].into_iter().chain(alerts).collect())
    }
}
