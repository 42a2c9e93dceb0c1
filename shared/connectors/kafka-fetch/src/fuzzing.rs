//! The parsers of this crate without a broker, for `tests/fuzz`.

use crate::batch::{AbortFilter, Batch};
use crate::request;
use crate::wire::WireReader;

/// What comes before the part of a batch that its checksum covers: its offset, length, epoch, format and the checksum.
const CHECKED_FROM: usize = 8 + 4 + 4 + 1 + 4;

/// Reads all of a Fetch response, as a fetch thread would.
pub fn read_reply(reply: &[u8]) {
    let Some((_, responses)) = request::parse(WireReader(reply)) else { return };
    for response in responses {
        let batches = with_right_checksums(response.batches);
        let mut batches = WireReader(&batches);
        let mut transactions = AbortFilter::new(response.aborted);
        while let Some(Ok(batch)) = Batch::split_off(&mut batches) {
            if transactions.admit(&batch).unwrap_or(false) {
                let _ = batch.read(&mut Vec::new(), |message| {
                    message.header("name");
                });
            }
        }
    }
}

/// Returns the batches with their checksums corrected, because no fuzzer would get past those.
fn with_right_checksums(batches: &[u8]) -> Vec<u8> {
    let mut repaired = batches.to_vec();
    let mut rest = WireReader(batches);
    let mut start = 0;
    while rest.i64().and_then(|_offset| rest.bytes()).is_some() {
        let end = batches.len() - rest.0.len();
        if let Some(checked) = batches.get(start + CHECKED_FROM..end) {
            let checksum = crc32c::crc32c(checked).to_be_bytes();
            repaired[start + CHECKED_FROM - 4..][..4].copy_from_slice(&checksum);
        }
        start = end;
    }
    repaired
}
