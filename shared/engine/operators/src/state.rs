//! How an operator's state is stored. Values are postcard, and times in keys are 8 bytes that sort as they do.
//!
//! | key | value |
//! |---|---|
//! | `g`, a window's start, the greatest values of `by` | a [page](crate::page) of groups, in [chunks](crate::chunks) |
//! | `h`, the values of `by`, a window's start | a final result, for the anomaly rule |
//! | `l`, a window's start, the values of `by` | a [`Group`](crate::group::Group) that is too large for a page, in chunks |
//! | `o`, a window's start | how many of its groups are open, while any may be |
//! | `o`, a time, the key of a session | a byte: a timer to close that session |
//! | `p` | [`FORMAT`], then [`Progress`] |
//! | `r` | the id of a rebuild that has begun and not ended |
//! | `s`, the values of `by`, a session's start | a group, in chunks |
//! | `t`, a window's start | its top N, in chunks |

use serde::{Deserialize, Serialize};
use tidemark_plan::Window;
use tidemark_schema::Position;
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;
use twox_hash::XxHash64;

use crate::WindowError;
use crate::shuffle_message::InputStatus;
use crate::watermark::Watermark;

pub(crate) const FORMAT: u8 = 1;
pub(crate) const GROUP: u8 = b'g';
pub(crate) const HISTORY: u8 = b'h';
pub(crate) const LARGE_GROUP: u8 = b'l';
pub(crate) const OPEN: u8 = b'o';
pub(crate) const SESSION: u8 = b's';
pub(crate) const TOP_N: u8 = b't';
const PROGRESS: &[u8] = b"p";
/// While this key is set, the rest of the state is being replaced and must not be used.
pub const REBUILDING: &[u8] = b"r";

/// How far an operator has come in its partition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// A hash of the window's `state_fingerprint`, which identifies what it computes.
    fingerprint: u64,
    pub position: Position,
    pub highest_revision: i64,
    /// The revision that a new group starts from. A rebuild or a deletion puts it above the revisions sent before.
    pub revision_floor: i64,
    pub watermark: Watermark,
    /// The end of the latest window ever closed, which idleness can put ahead of the watermark.
    pub closed: Watermark,
    /// After the shuffle: the status that each partition of the stream last reported.
    pub inputs: Vec<InputStatus>,
    pub open_sessions: u64,
}

impl Progress {
    pub fn load(window: &Window, stored: &Store) -> Result<Self, WindowError> {
        if stored.get(REBUILDING)?.is_some() {
            return Err(WindowError::Rebuilding);
        }
        let fingerprint = XxHash64::oneshot(0, window.table.state_fingerprint().as_bytes());
        let Some(bytes) = stored.get(PROGRESS)? else {
            return Ok(Self { fingerprint, ..Self::default() });
        };
        let stored = Self::decode(&bytes)?;
        if stored.fingerprint == fingerprint { Ok(stored) } else { Err(WindowError::Changed) }
    }

    /// Advances the watermark to the least of the inputs that are not idle. Returns the least watermark of all inputs.
    pub fn advance_watermark(&mut self) -> Watermark {
        let active = self.inputs.iter().filter(|input| !input.is_idle);
        let of_active = active.map(|input| input.watermark).min();
        let of_all = self.inputs.iter().map(|input| input.watermark).min().unwrap_or(self.watermark);
        self.watermark.advance(of_active.unwrap_or(of_all).time());
        of_all
    }

    pub fn entry(&self) -> Result<Entry, WindowError> {
        Ok(Entry { key: PROGRESS.to_vec(), value: Some(postcard::to_stdvec(&(FORMAT, self))?) })
    }

    fn decode(stored: &[u8]) -> Result<Self, WindowError> {
        match postcard::take_from_bytes(stored)? {
            (FORMAT, progress) => Ok(postcard::from_bytes(progress)?),
            (found, _) => Err(WindowError::Format { found }),
        }
    }
}

/// The highest revision that a stored state has sent, if that can still be read.
pub fn highest_revision(state: &[Entry]) -> i64 {
    let stored = state.iter().find(|entry| entry.key == PROGRESS).and_then(|entry| entry.value.as_deref());
    stored.and_then(|stored| Progress::decode(stored).ok()).map_or(0, |progress| progress.highest_revision)
}

/// Flipping the sign bit makes times before 1970 sort first.
fn sortable(time: Timestamp) -> [u8; 8] {
    (time.micros() ^ i64::MIN).to_be_bytes()
}

fn time_of(sortable: [u8; 8]) -> Timestamp {
    Timestamp::from_micros(i64::from_be_bytes(sortable) ^ i64::MIN)
}

/// A state key that sorts by time, and then by the values of `by`.
pub(crate) fn time_first(kind: u8, start: Timestamp, by: &[u8]) -> Vec<u8> {
    [&[kind][..], &sortable(start), by].concat()
}

pub(crate) fn split_time_first(key: &[u8]) -> Result<(Timestamp, &[u8]), WindowError> {
    let (start, by) =
        key.get(1..).and_then(<[u8]>::split_first_chunk).ok_or(postcard::Error::DeserializeUnexpectedEnd)?;
    Ok((time_of(*start), by))
}

/// A state key that sorts by the values of `by`, and then by time. No value of `by` is a prefix of another, so the
/// entries of each lie together.
pub(crate) fn time_last(kind: u8, by: &[u8], start: Timestamp) -> Vec<u8> {
    [&[kind][..], by, &sortable(start)].concat()
}

pub(crate) fn split_time_last(key: &[u8]) -> Result<(&[u8], Timestamp), WindowError> {
    let (by, start) =
        key.get(1..).and_then(<[u8]>::split_last_chunk).ok_or(postcard::Error::DeserializeUnexpectedEnd)?;
    Ok((by, time_of(*start)))
}
