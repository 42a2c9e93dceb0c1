//! Collects what each part of a process reports of itself, and gives the readiness of the whole process.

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
    /// The parts that have a problem outside this process, each with its reason. The process stays ready.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub warnings: BTreeMap<String, String>,
}

impl Health {
    /// Marks the part ready. Returns the reason for which it had been waiting or warning.
    pub fn ready(&self, part: &str) -> Option<String> {
        let mut state = self.0.lock();
        state.waiting.remove(part).or(state.warnings.remove(part))
    }

    /// Marks the part not ready. Returns whether the reason is new.
    pub fn waiting(&self, part: &str, reason: &str) -> bool {
        let previous = self.0.lock().waiting.insert(part.to_owned(), reason.to_owned());
        previous.is_none_or(|previous| previous != reason)
    }

    /// Marks the part ready, but with a warning. Returns whether the reason is new.
    pub fn warning(&self, part: &str, reason: &str) -> bool {
        let mut state = self.0.lock();
        state.waiting.remove(part);
        let previous = state.warnings.insert(part.to_owned(), reason.to_owned());
        previous.is_none_or(|previous| previous != reason)
    }

    pub fn readiness(&self) -> Readiness {
        let state = self.0.lock().clone();
        Readiness { ready: state.waiting.is_empty(), ..state }
    }
}
