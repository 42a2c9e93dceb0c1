//! Recomputes a window that reads a column whose type has been widened. The window's state has the old type, and
//! `n / 2` no longer means the same.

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
    /// Returns true once the window needs no recomputation, and false if the process is stopping. The replica that
    /// holds the lease recomputes the window, and the others wait.
    pub(crate) fn await_recomputation(
        &self,
        window: &Arc<Window>,
        stage: Stage,
        worker: &Worker,
    ) -> Result<bool, Failure> {
        let (Self { cluster, lake, member, .. }, table) = (self, &window.table);
        let is_pending = || {
            cluster.check_current(table)?;
            Ok::<_, Failure>(
                cluster.registration(table)?.is_some_and(|registration| registration.pending == Some(Pending::Widened)),
            )
        };
        if !is_pending()? {
            return Ok(true);
        }
        let lease = (stage == Stage::Stream).then(|| Lease::join(cluster, &window.state_topic().name)).transpose()?;
        loop {
            let holds_lease = lease.as_ref().map_or(Ok(false), Lease::poll_held)?;
            if !is_pending()? {
                return Ok(true);
            }
            if holds_lease {
                let scratch = tempfile::Builder::new().prefix("rebuild-").tempdir_in(&member.folder)?;
                let (scratch, runtime) = (scratch.path(), worker.runtime());
                let summaries =
                    Rebuild { cluster, lake, postgres: None, partial: false, scratch, runtime }.window(window);
                let summaries = summaries.map_err(|failure| {
                    format!("{table} reads a widened column, so `tidemark rebuild {table}` is due: {failure}")
                })?;
                summaries.iter().take(1).for_each(|summary| info!("{summary}"));
            } else if !worker.pause(Duration::from_millis(250)) {
                return Ok(false);
            }
        }
    }
}
