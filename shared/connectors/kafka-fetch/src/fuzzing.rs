//! The parsers of this crate without a broker, for `tests/fuzz`.

use crate::batch::{Batch, Transactions};
use crate::request;
use crate::wire::Wire;

/// What comes before the part of a batch that its checksum covers: its offset, length, epoch, format and the checksum.
const CHECKED_FROM: usize = 8 + 4 + 4 + 1 + 4;

/// Reads all that a reply has, as a link would.
pub fn read_reply(reply: &[u8]) {
    let Some((_, answers)) = request::parse(Wire(reply)) else { return };
    for answer in answers {
        let batches = with_right_checksums(answer.batches);
        let (mut batches, mut transactions) = (Wire(&batches), Transactions::new(answer.aborted));
        while let Some(Ok(batch)) = Batch::split_off(&mut batches) {
            if transactions.admit(&batch).unwrap_or(false) {
                let _ = batch.read(&mut Vec::new(), |message| {
                    message.header("name");
                });
            }
        }
    }
}

/// No fuzzer would get past them.
fn with_right_checksums(batches: &[u8]) -> Vec<u8> {
    let (mut repaired, mut rest) = (batches.to_vec(), Wire(batches));
    let mut start = 0;
    while rest.i64().and_then(|_offset| rest.bytes()).is_some() {
        let end = batches.len() - rest.0.len();
        if let Some(checked) = batches.get(start + CHECKED_FROM..end) {
            repaired[start + CHECKED_FROM - 4..][..4].copy_from_slice(&crc32c::crc32c(checked).to_be_bytes());
        }
        start = end;
    }
    repaired
}
