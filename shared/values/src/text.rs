use std::fmt::Write;

/// Any bytes as text that every store can hold. What is not UTF-8, and NUL, is written like `\xE9`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\0', r"\x00"));
        for byte in chunk.invalid() {
            let _ = write!(text, r"\x{byte:02X}");
        }
    }
    text
}

/// Like `1 row` and `330,327 rows`.
pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count.unsigned_abs()), if count == 1 { "" } else { "s" })
}

pub fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}
