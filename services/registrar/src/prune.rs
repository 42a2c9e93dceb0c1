//! Keeping `tidemark.loads` from growing for ever.

use std::time::{Duration, Instant};

use tidemark_catalog::tables;
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::Charge;

const PRUNE_EVERY: Duration = Duration::from_secs(600);
/// Between two deletions, and between two signs of life from the leader.
const SHORT_PAUSE: Duration = Duration::from_millis(100);
const LONG_PAUSE: Duration = Duration::from_secs(30);
const LEADER_TIMEOUT: Duration = Duration::from_secs(300);

pub(crate) fn prune_loads(charge: &Charge, worker: &Worker) -> Result<(), Failure> {
    let mut due = Instant::now();
    charge.lead("loads", LEADER_TIMEOUT, worker, |client| {
        worker.ready();
        if Instant::now() < due {
            return Ok(LONG_PAUSE);
        }
        let oldest = Timestamp::now() - charge.registrar.keep_loads;
        match worker.block_on(tables::prune_loads(client, &charge.pipeline, oldest))? {
            0 => due = Instant::now() + PRUNE_EVERY,
            loads => info!(pipeline = charge.pipeline, loads, "pruned from the catalog; see --keep-loads"),
        }
        Ok(SHORT_PAUSE)
    })
}
