use tidemark_values::printable;

/// The start of a text, short enough to quote in a message.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    const MAX_CHARS: usize = 200;
    let text = printable(&bytes[..bytes.len().min(5 * MAX_CHARS)]);
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}…", text[..end].trim()),
        None => text.trim().to_owned(),
    }
}
