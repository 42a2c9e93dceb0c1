//! The messages of a window's internal topic: partial results, from a partition of the stream to the one that has
//! their groups. Each is [`FORMAT`] and then a [`ShuffleMessage`], in postcard.

use postcard::experimental::serialized_size;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;

use crate::WindowError;
use crate::group::Partial;
use crate::state::FORMAT;
use crate::watermark::Watermark;

const PARCEL_BYTES: usize = 256 << 10;

/// Where a partition of the stream stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub watermark: Watermark,
    pub is_idle: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ShuffleMessage {
    pub from: u16,
    /// Whether the sender's replaceable rows in earlier parcels are void.
    pub replaces: bool,
    pub partials: Vec<Partial>,
    /// Roughly how many results they change.
    pub work: usize,
    /// Where the sender stands once all the parcels up to this one are counted.
    pub mark: Option<Mark>,
}

impl ShuffleMessage {
    /// Splits it into messages, each with its partition. One that has nothing to say is left out.
    pub fn address(self, targets: i32) -> Result<Vec<(i32, Vec<u8>)>, WindowError> {
        let (from, count) = (self.from, self.partials.len().max(1));
        let mut messages = Vec::new();
        let mut send = |target: usize, mut parcel: Self| {
            parcel.work = self.work * parcel.partials.len() / count;
            postcard::to_stdvec(&(FORMAT, parcel)).map(|message| messages.push((target as i32, message)))
        };
        let mut open: Vec<_> =
            (0..targets).map(|_| (Self { from, replaces: self.replaces, ..Self::default() }, 0)).collect();
        for partial in self.partials {
            let target = (XxHash64::oneshot(0, &partial.by) % targets as u64) as usize;
            let (parcel, bytes) = &mut open[target];
            if *bytes >= PARCEL_BYTES {
                send(target, std::mem::replace(parcel, Self { from, ..Self::default() }))?;
                *bytes = 0;
            }
            *bytes += serialized_size(&partial)?;
            parcel.partials.push(partial);
        }
        for (target, (parcel, _)) in open.into_iter().enumerate() {
            if parcel.replaces || !parcel.partials.is_empty() || self.mark.is_some() {
                send(target, Self { mark: self.mark, ..parcel })?;
            }
        }
        Ok(messages)
    }

    pub fn open(message: &[u8]) -> Result<Self, WindowError> {
        match postcard::take_from_bytes(message)? {
            (FORMAT, parcel) => Ok(postcard::from_bytes(parcel)?),
            (found, _) => Err(WindowError::Format { found }),
        }
    }
}
