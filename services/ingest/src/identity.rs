//! What makes a load the same as another, and what follows when it is.

use axum::http::StatusCode;
use tidemark_files::Load;
use tidemark_http::Problem;
use tidemark_schema::{Receipt, Status, Table};

#[derive(Clone, PartialEq, Eq)]
pub enum Identity {
    /// An `Idempotency-Key`.
    Key(Vec<u8>),
    /// A post without a key. Only one that was cut short is known again, by its content.
    Unfinished,
    /// Known by its content, for good.
    File { force: bool },
    /// Under `load: replace`. All such loads of a stream have one record, that of the latest.
    Snapshot { force: bool },
}

/// Whether a slot forgets the record of this name after a while.
pub fn expires(name: &[u8]) -> bool {
    matches!(name.split(|byte| *byte == b'/').nth(1), Some(b"key" | b"content"))
}

impl Identity {
    /// For a file or a snapshot, the key only names the attempt.
    pub fn of(load: &mut Load, stream: &Table, key: Option<Vec<u8>>, force: bool) -> Self {
        let source = load.origin.source;
        match key {
            key if stream.replacing.contains(&source) || source.brings_files() => {
                load.attempt = key.map(|key| blake3::hash(&key).to_string());
                if stream.replacing.contains(&source) { Self::Snapshot { force } } else { Self::File { force } }
            }
            Some(key) => Self::Key(key),
            None => Self::Unfinished,
        }
    }

    /// The name of its record in a slot.
    pub fn name(&self, load: &Load) -> Vec<u8> {
        let (kind, what) = match self {
            Self::Key(key) => ("key", key.as_slice()),
            Self::Unfinished => ("content", load.origin.digest.as_bytes()),
            Self::File { .. } => ("file", load.origin.digest.as_bytes()),
            Self::Snapshot { .. } => ("snapshot", &[][..]),
        };
        [format!("{}/{kind}/", load.stream).as_bytes(), what].concat()
    }

    /// A later snapshot takes over a snapshot's record. So each is also recorded under this name, for its sender's retries.
    pub fn name_of_attempt(&self, load: &Load) -> Option<Vec<u8>> {
        let attempt = load.attempt.as_ref().filter(|_| matches!(self, Self::Snapshot { .. }))?;
        Some(Self::Key(attempt.clone().into()).name(load))
    }

    /// The load to carry on with, given what the slot holds. `ours` is the one that was being worked on.
    pub fn go_on_from(
        &self,
        found: Option<&Load>,
        is_dropped: bool,
        ours: &Load,
        fresh: &Load,
    ) -> Result<Load, Problem> {
        let Some(found) = found else { return Ok(fresh.clone()) };
        let (id, is_retry) = (&found.receipt.load_id, found.attempt.is_some() && found.attempt == fresh.attempt);
        if found.origin.digest != fresh.origin.digest {
            let detail = match self {
                // Whichever arrived later wins, or two would keep replacing each other.
                Self::Snapshot { .. } if !is_retry && found.origin.arrived < fresh.origin.arrived => {
                    return Ok(fresh.clone());
                }
                Self::Snapshot { .. } if !is_retry => format!("load {id} arrived later, and has replaced this one"),
                _ => format!("this Idempotency-Key was used for load {id}, with another body; use a new key"),
            };
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        let is_ours = *id == ours.receipt.load_id || is_retry;
        let counts = match self {
            Self::Key(_) => true,
            Self::Unfinished => false,
            // Its rejects cannot be replayed, so mended rules have to see the whole file again.
            Self::Snapshot { .. } if found.rules != fresh.rules && found.receipt.rejected > 0 => false,
            Self::File { force } | Self::Snapshot { force } => {
                !force && !is_dropped && found.receipt.status == Status::Loaded
            }
        };
        let mut load = if found.is_done() && !is_ours && !counts { fresh.clone() } else { found.clone() };
        load.receipt = Receipt { duplicate: load.is_done(), ..load.receipt };
        Ok(load)
    }
}
