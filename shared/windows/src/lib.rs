//! Event-time windows over Arrow batches. There is no Kafka, no async and no clock here: the processor and
//! `tidemark run` drive the same [`Operator`], and tests turn its clock by hand.

mod accumulator;
mod inputs;
mod operator;
mod output;
mod pane;
mod replay;
mod state;
mod watermark;

use arrow::error::ArrowError;
pub use operator::{Changes, Operator, Tally};
pub use output::final_rows;
pub use replay::{Replay, by_position};
pub use state::{REBUILDING, highest_revision};
use tidemark_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum WindowError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the stored window state is damaged ({0}); `tidemark rebuild` computes it anew")]
    Damaged(#[from] postcard::Error),
    #[error("the window state has format {found}, but this Tidemark reads format {}; upgrade it", state::FORMAT)]
    Format { found: u8 },
    #[error("the window is being rebuilt; if `tidemark rebuild` was interrupted, run it again")]
    Rebuilding,
    #[error("the rows do not fit the window: {0}")]
    Arrow(#[from] ArrowError),
}

#[cfg(test)]
mod tests;
