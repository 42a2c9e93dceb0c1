//! The watermark: takes event times and says which windows have ended.

use serde::{Deserialize, Serialize};
use tidemark_types::Timestamp;

/// A point in event time that only moves forward.
///
/// Windows are half-open, so a watermark that stands exactly on a window's end has passed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Watermark(Timestamp);

impl Default for Watermark {
    fn default() -> Self {
        Self(Timestamp::MIN)
    }
}

impl Watermark {
    pub fn advance(&mut self, to: Timestamp) {
        self.0 = self.0.max(to);
    }

    pub fn has_passed(self, end: Timestamp) -> bool {
        end <= self.0
    }

    pub fn time(self) -> Timestamp {
        self.0
    }
}
