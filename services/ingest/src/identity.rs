//! The records by which a slot knows a load's [`Identity`] again, and how a load goes on when a slot has one.

use axum::http::StatusCode;
use tidemark_files::{EarlierLoad, Identity, Load};
use tidemark_http::Problem;
use tidemark_schema::{Receipt, Table};

/// The identity of a load. For a file or a snapshot the key only names the sender's attempt, which is noted in `load`.
pub fn identify(load: &mut Load, stream: &Table, key: Option<Vec<u8>>, force: bool) -> Identity {
    let attempt = key.as_ref().map(|key| blake3::hash(key).to_string());
    let identity = Identity::of(load.origin.source, stream, key, force);
    if matches!(identity, Identity::File { .. } | Identity::Snapshot { .. }) {
        load.attempt = attempt;
    }
    identity
}

/// Whether a slot forgets the record of this name after a while.
pub fn expires(name: &[u8]) -> bool {
    matches!(name.split(|byte| *byte == b'/').nth(1), Some(b"key" | b"content"))
}

/// The name of its record in a slot.
pub fn name(identity: &Identity, load: &Load) -> Vec<u8> {
    let (kind, what) = match identity {
        Identity::Key(key) => ("key", key.as_slice()),
        Identity::Unfinished => ("content", load.origin.digest.as_bytes()),
        Identity::File { .. } => ("file", load.origin.digest.as_bytes()),
        Identity::Snapshot { .. } => ("snapshot", &[][..]),
    };
    [format!("{}/{kind}/", load.stream).as_bytes(), what].concat()
}

/// A later snapshot takes over a snapshot's record. So each is also recorded under this name, for its sender's retries.
pub fn name_of_attempt(identity: &Identity, load: &Load) -> Option<Vec<u8>> {
    let attempt = load.attempt.as_ref().filter(|_| matches!(identity, Identity::Snapshot { .. }))?;
    Some(name(&Identity::Key(attempt.clone().into()), load))
}

/// The load to carry on with, given what the slot holds. `ours` is the one that was being worked on.
pub fn go_on_from(
    identity: &Identity,
    found: Option<&Load>,
    is_dropped: bool,
    ours: &Load,
    fresh: &Load,
) -> Result<Load, Problem> {
    let Some(found) = found else { return Ok(fresh.clone()) };
    let (id, is_retry) = (&found.receipt.load_id, found.attempt.is_some() && found.attempt == fresh.attempt);
    if found.origin.digest != fresh.origin.digest {
        let detail = match identity {
            // Whichever arrived later wins, or two would keep replacing each other.
            Identity::Snapshot { .. } if !is_retry && found.origin.arrived < fresh.origin.arrived => {
                return Ok(fresh.clone());
            }
            Identity::Snapshot { .. } if !is_retry => format!("load {id} arrived later, and has replaced this one"),
            _ => format!("this Idempotency-Key was used for load {id}, with another body; use a new key"),
        };
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    let is_ours = *id == ours.receipt.load_id || is_retry;
    let earlier = EarlierLoad { receipt: &found.receipt, is_dropped, has_other_rules: found.rules != fresh.rules };
    let counts = identity.is_duplicate_of(&earlier);
    let mut load = if found.is_done() && !is_ours && !counts { fresh.clone() } else { found.clone() };
    load.receipt = Receipt { duplicate: load.is_done(), ..load.receipt };
    Ok(load)
}
