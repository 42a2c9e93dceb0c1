//! The messages of a window's internal topic: partial results, from a partition of the stream to the one that has
//! their groups. Each is [`FORMAT`] and then a [`ShuffleMessage`], in postcard.

use postcard::experimental::serialized_size;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;

use crate::WindowError;
use crate::group::KeyedPartial;
use crate::state::FORMAT;
use crate::watermark::Watermark;

const MESSAGE_BYTES: usize = 256 << 10;

/// The watermark and idleness of one partition of the stream, as it reports them across the shuffle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InputStatus {
    pub watermark: Watermark,
    pub is_idle: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ShuffleMessage {
    /// The sender's partition of the stream.
    pub from: u16,
    /// Whether the sender's replaceable rows in earlier messages are void.
    pub replaces: bool,
    pub partials: Vec<KeyedPartial>,
    /// Roughly how many results the partial results change.
    pub work: usize,
    /// The sender's status once all its messages up to this one are counted.
    pub mark: Option<InputStatus>,
}

impl ShuffleMessage {
    /// Splits the partial results by the hash of their key, and returns the encoded messages, each with its partition.
    /// A partition with nothing to be told gets no message.
    pub fn encode_by_partition(self, targets: i32) -> Result<Vec<(i32, Vec<u8>)>, WindowError> {
        let from = self.from;
        let count = self.partials.len().max(1);
        let mut encoded = Vec::new();
        let mut send = |target: usize, mut message: Self| {
            message.work = self.work * message.partials.len() / count;
            postcard::to_stdvec(&(FORMAT, message)).map(|bytes| encoded.push((target as i32, bytes)))
        };
        // For each target: the message that is being filled, and the size of its partial results.
        let mut filling: Vec<_> =
            (0..targets).map(|_| (Self { from, replaces: self.replaces, ..Self::default() }, 0)).collect();
        for partial in self.partials {
            let target = (XxHash64::oneshot(0, &partial.by) % targets as u64) as usize;
            let (message, bytes) = &mut filling[target];
            if *bytes >= MESSAGE_BYTES {
                send(target, std::mem::replace(message, Self { from, ..Self::default() }))?;
                *bytes = 0;
            }
            *bytes += serialized_size(&partial)?;
            message.partials.push(partial);
        }
        for (target, (message, _)) in filling.into_iter().enumerate() {
            if message.replaces || !message.partials.is_empty() || self.mark.is_some() {
                send(target, Self { mark: self.mark, ..message })?;
            }
        }
        Ok(encoded)
    }

    pub fn decode(message: &[u8]) -> Result<Self, WindowError> {
        match postcard::take_from_bytes(message)? {
            (FORMAT, body) => Ok(postcard::from_bytes(body)?),
            (found, _) => Err(WindowError::Format { found }),
        }
    }
}
