use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<Readiness>>);

/// The body of `/readyz`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Readiness {
    pub ready: bool,
    /// The parts of the process that are not ready, each with its reason.
    pub waiting: BTreeMap<String, String>,
    /// The same for parts whose trouble lies elsewhere, and is no reason to keep requests away.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub warnings: BTreeMap<String, String>,
}

impl Health {
    /// Returns what the part had been waiting for.
    pub fn ready(&self, part: &str) -> Option<String> {
        let mut state = self.0.lock();
        state.waiting.remove(part).or(state.warnings.remove(part))
    }

    /// Returns whether this is news.
    pub fn waiting(&self, part: &str, reason: &str) -> bool {
        self.0.lock().waiting.insert(part.to_owned(), reason.to_owned()).is_none_or(|before| before != reason)
    }

    /// Returns whether this is news.
    pub fn warning(&self, part: &str, reason: &str) -> bool {
        let mut state = self.0.lock();
        state.waiting.remove(part);
        state.warnings.insert(part.to_owned(), reason.to_owned()).is_none_or(|before| before != reason)
    }

    pub fn readiness(&self) -> Readiness {
        let state = self.0.lock().clone();
        Readiness { ready: state.waiting.is_empty(), ..state }
    }
}
