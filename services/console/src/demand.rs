//! Tracks whether anybody has recently asked for what a worker produces.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidemark_workers::Worker;
use tokio::sync::Notify;

/// How long demand lasts after a request. It outlasts the time between an open page's requests, and a reload of the
/// page.
const LINGER: Duration = Duration::from_secs(60);

/// Lets a worker sleep, and free its clients and caches, while nobody asks for what it produces.
#[derive(Default)]
pub(crate) struct Demand {
    renewed_at: Mutex<Option<Instant>>,
    renewed: Notify,
}

impl Demand {
    pub fn renew(&self) {
        *self.renewed_at.lock() = Some(Instant::now());
        self.renewed.notify_one();
    }

    pub fn is_active(&self, worker: &Worker) -> bool {
        !worker.is_stopping() && self.renewed_at.lock().is_some_and(|renewed_at| renewed_at.elapsed() < LINGER)
    }

    /// Reports the worker as ready, since being idle is no fault, and waits until there is demand. Returns false if the
    /// process stops first.
    pub fn wait(&self, worker: &Worker) -> bool {
        worker.ready();
        while !self.is_active(worker) {
            if worker.until_stopping(self.renewed.notified()).is_none() {
                return false;
            }
        }
        true
    }
}
