use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidemark_workers::Worker;
use tokio::sync::Notify;

/// Longer than any pause of a viewer, and than a reload of the page.
const LINGER: Duration = Duration::from_secs(60);

/// Lets a worker sleep, and hold nothing, while nobody looks at what it makes.
#[derive(Default)]
pub(crate) struct Demand {
    last: Mutex<Option<Instant>>,
    renewed: Notify,
}

impl Demand {
    pub fn renew(&self) {
        *self.last.lock() = Some(Instant::now());
        self.renewed.notify_one();
    }

    pub fn lasts(&self, worker: &Worker) -> bool {
        !worker.is_stopping() && self.last.lock().is_some_and(|last| last.elapsed() < LINGER)
    }

    /// Returns false if the process stops first.
    pub fn wait(&self, worker: &Worker) -> bool {
        worker.ready();
        while !self.lasts(worker) {
            if worker.until_stopping(self.renewed.notified()).is_none() {
                return false;
            }
        }
        true
    }
}
