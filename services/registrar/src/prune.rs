//! Deletes old loads from `tidemark.loads`, so that the table stays bounded.

use std::time::{Duration, Instant};

use tidemark_catalog::tables;
use tidemark_types::Timestamp;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::PipelineContext;

const PRUNE_INTERVAL: Duration = Duration::from_secs(600);
/// The pause between two batches of deletions.
const SHORT_PAUSE: Duration = Duration::from_millis(100);
/// The pause while no pruning is due. It is shorter than `PRUNE_INTERVAL` so that the leader renews its lock in time.
const LONG_PAUSE: Duration = Duration::from_secs(30);
const LEADER_TIMEOUT: Duration = Duration::from_secs(300);

pub(crate) fn prune_loads(context: &PipelineContext, worker: &Worker) -> Result<(), Failure> {
    let mut due = Instant::now();
    context.run_as_leader("loads", LEADER_TIMEOUT, worker, |client| {
        worker.ready();
        if Instant::now() < due {
            return Ok(LONG_PAUSE);
        }
        let oldest = Timestamp::now() - context.registrar.keep_loads;
        match worker.block_on(tables::prune_loads(client, &context.pipeline, oldest))? {
            0 => due = Instant::now() + PRUNE_INTERVAL,
            loads => info!(pipeline = context.pipeline, loads, "pruned from the catalog; see --keep-loads"),
        }
        Ok(SHORT_PAUSE)
    })
}
