//! Takes bytes in some encoding and gives UTF-8, in a buffer that a parser can look ahead in.

mod encoding;
mod foreign;
mod lookahead;
mod western;

pub(crate) use encoding::{EncodingEvidence, decoded, marked};
pub(crate) use foreign::require_table;
pub(crate) use lookahead::LookaheadBuffer;
use tidemark_types::printable;

/// The start of a text, short enough to quote in a message.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    const MAX_CHARS: usize = 200;
    let text = printable(&bytes[..bytes.len().min(5 * MAX_CHARS)]);
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}…", text[..end].trim()),
        None => text.trim().to_owned(),
    }
}
