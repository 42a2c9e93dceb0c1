use serde::{Deserialize, Serialize};
use tidemark_values::Timestamp;

/// A point in event time that only moves forward.
///
/// Windows are half-open, so a watermark that stands exactly on a window's end has passed it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Watermark(Timestamp);

impl Watermark {
    pub const START: Self = Self(Timestamp::MIN);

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
