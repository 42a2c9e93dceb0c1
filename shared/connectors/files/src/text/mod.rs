//! Takes bytes in some encoding and gives UTF-8, in a buffer that a parser can look ahead in.

mod encoding;
mod foreign;
mod western;
mod window;

pub(crate) use encoding::{EncodingEvidence, decoded, marked};
pub(crate) use foreign::require_table;
use tidemark_types::printable;
pub(crate) use window::LookaheadBuffer;

/// The start of a text, short enough to quote in a message.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    const MAX_CHARS: usize = 200;
    let text = printable(&bytes[..bytes.len().min(5 * MAX_CHARS)]);
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}…", text[..end].trim()),
        None => text.trim().to_owned(),
    }
}
