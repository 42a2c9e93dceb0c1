//! Takes JSON with `NaN` or `Infinity`, which the standard lacks and Python writes anyway, and gives JSON that parses.

use std::borrow::Cow;

/// Each word, with a number of the same length.
const STAND_INS: [(&[u8], &[u8]); 2] = [(b"NaN", b"0.0"), (b"Infinity", b"1e999999")];

/// The text with numbers in place of those words, so that it parses and every value stays where it is.
pub(super) fn masked(text: &[u8]) -> Cow<'_, [u8]> {
    let mut masked = Cow::Borrowed(text);
    let mut is_in_string = false;
    let mut at = 0;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' if is_in_string => at += 1,
            b'N' | b'I' if !is_in_string => {
                let is_whole_value = text[..at].last().is_some_and(|before| b":,[- \t\r\n".contains(before));
                let found = STAND_INS.into_iter().find(|(word, _)| is_whole_value && text[at..].starts_with(word));
                if let Some((word, number)) = found {
                    masked.to_mut()[at..at + word.len()].copy_from_slice(number);
                }
            }
            _ => {}
        }
        at += 1;
    }
    masked
}
