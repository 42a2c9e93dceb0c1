use tidemark_plan::{Shape, Window};
use tidemark_state::{Entry, Snapshot};
use tidemark_types::Timestamp;

use crate::Budget;
use crate::state::Progress;
use crate::watermark::Watermark;

/// What the parts of an operator share during one flush.
pub(crate) struct Round<'a> {
    pub window: &'a Window,
    pub budget: Budget,
    /// The state as of the last flush.
    pub stored: &'a Snapshot<'a>,
    pub progress: &'a mut Progress,
    /// Windows that end by this time close.
    pub closing: Watermark,
    /// No partition of the stream that sends rows here has an earlier watermark.
    pub least_watermark: Watermark,
    /// The changes to the state so far.
    pub state: Vec<Entry>,
}

impl Round<'_> {
    /// Whether no row can change a window that ends at `end` any more, so that its state can go.
    pub fn is_out_of_reach(&self, end: Timestamp) -> bool {
        // A row whose own session is still open may lie within one that has closed.
        let end = if let Shape::Session(gap) = self.window.shape { end + gap } else { end };
        self.window.is_sealed(end, self.least_watermark.time())
    }

    /// For rows that keep no count of their own.
    pub fn revision(&self) -> i64 {
        self.progress.highest_revision + 1
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.state.push(Entry { key: key.to_vec(), value: None });
    }
}
