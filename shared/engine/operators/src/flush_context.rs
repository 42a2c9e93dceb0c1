//! The inputs that one flush shares between the parts of an operator, and the state changes that it collects.

use tidemark_plan::{Window, WindowKind};
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::Budget;
use crate::state::Progress;
use crate::watermark::Watermark;

pub(crate) struct FlushContext<'a> {
    pub window: &'a Window,
    pub budget: Budget,
    /// The state as of the last flush.
    pub stored: &'a Store,
    pub progress: &'a mut Progress,
    /// Windows that end by this time close.
    pub closing: Watermark,
    /// No partition of the stream that sends rows here has an earlier watermark.
    pub least_watermark: Watermark,
    /// The changes to the state so far.
    pub state: Vec<Entry>,
}

impl FlushContext<'_> {
    /// Whether no row can change a window that ends at `end` any more, so that its state can go.
    pub fn is_expired(&self, end: Timestamp) -> bool {
        // A row whose own session is still open may lie within one that has closed.
        let end = if let WindowKind::Session(gap) = self.window.shape { end + gap } else { end };
        self.window.is_sealed(end, self.least_watermark.time())
    }

    /// The revision for rows that keep no revision counter of their own: ranks and alerts.
    pub fn revision(&self) -> i64 {
        self.progress.highest_revision + 1
    }

    /// Deletes one entry of the state.
    pub fn remove(&mut self, key: &[u8]) {
        self.state.push(Entry { key: key.to_vec(), value: None });
    }
}
