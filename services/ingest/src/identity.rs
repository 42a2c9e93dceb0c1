//! Names the record under which a slot remembers a load's [`LoadIdentity`], and decides how a load continues when the
//! slot already has such a record.
//!
//! A *snapshot* is a file loaded under `load: replace`, which takes the place of the stream's earlier rows.

use axum::http::StatusCode;
use tidemark_files::{EarlierLoad, Load, LoadIdentity};
use tidemark_http::Problem;
use tidemark_schema::{Receipt, Table};

/// Returns what makes this load the same as an earlier one. For a plain post that is `key`, the `Idempotency-Key`.
///
/// A file or a snapshot is identified by its content instead, and the key's hash is put into `load.attempt`. That tells
/// a retry from a new request where the same content may load again: a file sent with `force` loads once for each key,
/// however often the request is repeated.
pub fn identify(load: &mut Load, stream: &Table, key: Option<Vec<u8>>, force: bool) -> LoadIdentity {
    let attempt = key.as_ref().map(|key| blake3::hash(key).to_string());
    let identity = LoadIdentity::of(load.origin.source, stream, key, force);
    if matches!(identity, LoadIdentity::File { .. } | LoadIdentity::Snapshot { .. }) {
        load.attempt = attempt;
    }
    identity
}

/// Whether the record with this name expires from its slot. Records of files and snapshots never do.
pub fn expires(name: &[u8]) -> bool {
    matches!(name.split(|byte| *byte == b'/').nth(1), Some(b"key" | b"content"))
}

/// The name of the load's record in a slot.
pub fn record_name(identity: &LoadIdentity, load: &Load) -> Vec<u8> {
    let (kind, discriminator) = match identity {
        LoadIdentity::Key(key) => ("key", key.as_slice()),
        LoadIdentity::Unfinished => ("content", load.origin.digest.as_bytes()),
        LoadIdentity::File { .. } => ("file", load.origin.digest.as_bytes()),
        LoadIdentity::Snapshot { .. } => ("snapshot", &[][..]),
    };
    [format!("{}/{kind}/", load.stream).as_bytes(), discriminator].concat()
}

/// The second name under which a snapshot is recorded, which is made from its attempt. All of a stream's snapshots
/// share one first name, so snapshot B overwrites the record of A. Without the second name, a late retry of A would
/// look new, and replace B.
pub fn attempt_record_name(identity: &LoadIdentity, load: &Load) -> Option<Vec<u8>> {
    if !matches!(identity, LoadIdentity::Snapshot { .. }) {
        return None;
    }
    let attempt = load.attempt.as_ref()?;
    Some(record_name(&LoadIdentity::Key(attempt.clone().into()), load))
}

/// Returns the load to continue with, after a slot has refused a step. `found` is what the slot holds, and `is_dropped`
/// says whether that load's rows have since been dropped with their partition. `ours` is the load that was being worked
/// on, and `fresh` is this request's load before its first step.
pub fn resume_from(
    identity: &LoadIdentity,
    found: Option<&Load>,
    is_dropped: bool,
    ours: &Load,
    fresh: &Load,
) -> Result<Load, Problem> {
    let Some(found) = found else { return Ok(fresh.clone()) };
    let id = &found.receipt.load_id;
    let is_retry = found.attempt.is_some() && found.attempt == fresh.attempt;
    if found.origin.digest != fresh.origin.digest {
        let detail = match identity {
            // The snapshot that arrived later wins. Otherwise two that load at once would keep replacing each other.
            LoadIdentity::Snapshot { .. } if !is_retry && found.origin.arrived < fresh.origin.arrived => {
                return Ok(fresh.clone());
            }
            LoadIdentity::Snapshot { .. } if !is_retry => format!("load {id} arrived later, and has replaced this one"),
            _ => format!("this Idempotency-Key was used for load {id}, with another body; use a new key"),
        };
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    let is_same_load = *id == ours.receipt.load_id || is_retry;
    let earlier = EarlierLoad { receipt: &found.receipt, is_dropped, has_other_rules: found.rules != fresh.rules };
    let is_duplicate = identity.is_duplicate_of(&earlier);
    let starts_over = found.is_done() && !is_same_load && !is_duplicate;
    let mut load = if starts_over { fresh.clone() } else { found.clone() };
    // A load that is already done has no step left, and its receipt is the answer.
    load.receipt = Receipt { duplicate: load.is_done(), ..load.receipt };
    Ok(load)
}
