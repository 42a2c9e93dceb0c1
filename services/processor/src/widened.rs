//! A window that reads a column which has been widened. Its state has the old type, and `n / 2` no longer means the same,
//! so it is computed anew.

use std::sync::Arc;
use std::time::Duration;

use tidemark_kafka::{Lease, Pending};
use tidemark_operators::Stage;
use tidemark_plan::Window;
use tidemark_rebuild::Rebuild;
use tidemark_workers::{Failure, Worker};
use tracing::info;

use crate::Processor;

impl Processor {
    /// One copy does it, and the others wait. False if the process is stopping.
    pub(crate) fn await_recomputation(
        &self,
        window: &Arc<Window>,
        stage: Stage,
        worker: &Worker,
    ) -> Result<bool, Failure> {
        let (Self { cluster, lake, member, .. }, table) = (self, &window.table);
        let is_pending = || {
            cluster.check_current(table)?;
            Ok::<_, Failure>(cluster.registration(table)?.is_some_and(|it| it.pending == Some(Pending::Widened)))
        };
        if !is_pending()? {
            return Ok(true);
        }
        let lease = (stage == Stage::Stream).then(|| Lease::join(cluster, &window.state_topic().name)).transpose()?;
        loop {
            let is_ours = lease.as_ref().map_or(Ok(false), Lease::is_held)?;
            if !is_pending()? {
                return Ok(true);
            }
            if is_ours {
                let scratch = tempfile::Builder::new().prefix("rebuild-").tempdir_in(&member.folder)?;
                let (scratch, runtime) = (scratch.path(), worker.runtime());
                let done = Rebuild { cluster, lake, postgres: None, partial: false, scratch, runtime }.window(window);
                let done = done.map_err(|failure| {
                    format!("{table} reads a widened column, so `tidemark rebuild {table}` is due: {failure}")
                })?;
                done.iter().take(1).for_each(|summary| info!("{summary}"));
            } else if !worker.pause(Duration::from_millis(250)) {
                return Ok(false);
            }
        }
    }
}
