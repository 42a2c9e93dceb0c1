//! How an operator's state is stored. Values are postcard.
//!
//! | key | value |
//! |---|---|
//! | `g`, the window's start in 8 bytes that sort by time, the values of `by` | [`Group`] |
//! | `p` | [`FORMAT`], then [`Progress`] |
//! | `r` | the id of a rebuild that has begun and not ended |

use serde::{Deserialize, Serialize};
use tidemark_pipeline::{Position, Window};
use tidemark_store::{Entry, Snapshot};
use tidemark_values::{Timestamp, Value};

use crate::WindowError;
use crate::accumulator::Accumulator;
use crate::watermark::Watermark;

pub(crate) const FORMAT: u8 = 1;
const GROUP: u8 = b'g';
const PROGRESS: &[u8] = b"p";
/// While this key is set, the rest of the state is being replaced and must not be used.
pub const REBUILDING: &[u8] = b"r";

/// How far an operator has come in its partition.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub position: Position,
    /// The revision that a new group counts on from. A rebuild or a deletion puts it above those sent before.
    pub revision_floor: i64,
    pub watermark: Watermark,
    /// The end of the latest window ever closed, which idleness can put ahead of the watermark.
    pub closed: Watermark,
}

impl Progress {
    pub fn load(snapshot: &Snapshot<'_>) -> Result<Self, WindowError> {
        if snapshot.get(REBUILDING)?.is_some() {
            return Err(WindowError::Rebuilding);
        }
        match snapshot.get(PROGRESS)? {
            None => Ok(Self {
                position: Position::default(),
                revision_floor: 0,
                watermark: Watermark::START,
                closed: Watermark::START,
            }),
            Some(stored) => match postcard::take_from_bytes(&stored)? {
                (FORMAT, progress) => Ok(postcard::from_bytes(progress)?),
                (found, _) => Err(WindowError::Format { found }),
            },
        }
    }

    pub fn entry(&self) -> Result<Entry, WindowError> {
        Ok(Entry { key: PROGRESS.to_vec(), value: Some(postcard::to_stdvec(&(FORMAT, self))?) })
    }
}

/// One key in one window.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    /// Of the last row sent out.
    pub revision: i64,
    pub is_final: bool,
    pub accumulators: Vec<Accumulator>,
    /// Under `load: replace`: the same over only the rows that no load replaces, if there are any.
    pub lasting: Option<Vec<Accumulator>>,
    /// Whether all its rows have been replaced, so that it is to be deleted unless new ones come first.
    #[serde(skip)]
    pub is_vacant: bool,
    /// Whether there is news since that row.
    #[serde(skip)]
    pub changed: bool,
}

impl Group {
    pub fn new(window: &Window, revision: i64) -> Self {
        Self { revision, is_final: false, accumulators: empty(window), lasting: None, is_vacant: false, changed: false }
    }

    /// Counts a row in. `value` gives its argument for each aggregate.
    pub fn add<'a>(&mut self, window: &Window, is_lasting: bool, value: impl Fn(usize) -> Value<'a>) {
        self.is_vacant = false;
        let lasting = is_lasting.then(|| self.lasting.get_or_insert_with(|| empty(window)));
        for accumulators in [&mut self.accumulators].into_iter().chain(lasting) {
            accumulators.iter_mut().enumerate().for_each(|(aggregate, accumulator)| accumulator.add(value(aggregate)));
        }
    }

    /// Forgets the rows that a new load replaces.
    pub fn replace(&mut self, window: &Window) {
        self.is_vacant = self.lasting.is_none();
        self.accumulators = self.lasting.clone().unwrap_or_else(|| empty(window));
    }
}

fn empty(window: &Window) -> Vec<Accumulator> {
    window.aggregates.iter().map(|(_, aggregate)| Accumulator::new(aggregate)).collect()
}

/// The highest revision in a stored state, as far as it can still be read.
pub fn highest_revision(state: &[Entry]) -> i64 {
    let groups =
        state.iter().filter(|entry| split_group_key(&entry.key).is_some()).filter_map(|entry| entry.value.as_ref());
    groups.filter_map(|group| postcard::from_bytes::<Group>(group).ok()).map(|group| group.revision).max().unwrap_or(0)
}

/// Flipping the sign bit makes times before 1970 sort first.
pub(crate) fn group_key(start: Timestamp, by: &[u8]) -> Vec<u8> {
    [&[GROUP][..], &(start.micros() ^ i64::MIN).to_be_bytes(), by].concat()
}

pub(crate) fn split_group_key(key: &[u8]) -> Option<(Timestamp, &[u8])> {
    let (start, by) = key.strip_prefix(&[GROUP])?.split_first_chunk()?;
    Some((Timestamp::from_micros(i64::from_be_bytes(*start) ^ i64::MIN), by))
}

pub(crate) fn encode_by<'a>(
    values: impl Iterator<Item = Value<'a>>,
    mut into: Vec<u8>,
) -> Result<Vec<u8>, WindowError> {
    into.clear();
    for value in values {
        into = postcard::to_extend(&value, into)?;
    }
    Ok(into)
}

pub(crate) fn decode_by(mut by: &[u8]) -> Result<Vec<Value<'static>>, WindowError> {
    let mut values = Vec::new();
    while !by.is_empty() {
        let (value, rest) = postcard::take_from_bytes(by)?;
        values.push(value);
        by = rest;
    }
    Ok(values)
}
