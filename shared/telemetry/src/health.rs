use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The parts of a process that are not ready, each with its reason.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<BTreeMap<String, String>>>);

/// The body of `/readyz`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Readiness {
    pub ready: bool,
    pub waiting: BTreeMap<String, String>,
}

impl Health {
    /// Returns what the part had been waiting for.
    pub fn ready(&self, part: &str) -> Option<String> {
        self.0.lock().remove(part)
    }

    /// Returns whether this is news.
    pub fn waiting(&self, part: &str, reason: &str) -> bool {
        self.0.lock().insert(part.to_owned(), reason.to_owned()).is_none_or(|before| before != reason)
    }

    pub fn readiness(&self) -> Readiness {
        let waiting = self.0.lock().clone();
        Readiness { ready: waiting.is_empty(), waiting }
    }
}
