//! Takes the start of a file and refuses it, naming its format, if it is plainly no table. Otherwise it would be
//! rejected row by row.

use crate::Refusal;

const SAMPLE_BYTES: usize = 4096;
const REPACK: &str = "unpack it, or use gzip, zstd, bzip2, xz or zip";
const EXPORT: &str = "export it as CSV, xlsx or JSON";

/// For each unsupported format: the offset of its signature, the signature, its description, and the advice.
const SIGNATURES: [(usize, &[u8], &str, &str); 8] = [
    (0, b"7z\xbc\xaf", "a 7z archive", REPACK),
    (0, b"Rar!\x1a", "a RAR archive", REPACK),
    (257, b"ustar\0", "a tar archive", REPACK),
    (257, b"ustar  \0", "a tar archive", REPACK),
    (0, b"%PDF-", "a binary file (PDF)", EXPORT),
    (0, b"SQLite format 3\0", "a binary file (SQLite)", EXPORT),
    (0, b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "in UTF-32", "save it as UTF-8"),
];

/// Refuses a file that is no table. `raw` is the start of the input, and `text` the same after any decoding of UTF-16.
pub(crate) fn require_table(raw: &[u8], text: &[u8]) -> Result<(), Refusal> {
    let unsupported = |what, advice| Err(Refusal::Unsupported { what, advice });
    let has_signature =
        |(at, magic, ..): &(usize, &[u8], _, _)| raw.get(*at..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((_, _, what, advice)) = SIGNATURES.into_iter().find(has_signature) {
        return unsupported(what, advice);
    }
    // A stray control character is no reason to refuse a file, but more than one byte in twenty is. Random data has
    // about one in nine.
    let sample = &text[..text.len().min(SAMPLE_BYTES)];
    let is_control = |byte: &&u8| **byte < 0x20 && !b"\t\r\n\x01\x1f".contains(byte);
    let controls = sample.iter().filter(is_control).count();
    if controls >= 3 && controls * 20 > sample.len() {
        return unsupported("a binary file", "send CSV, JSON, xlsx, Parquet or Avro");
    }
    let start = sample.trim_ascii_start().to_ascii_lowercase();
    if [&b"<?xml"[..], b"<!doctype", b"<html", b"<table"].iter().any(|tag| start.starts_with(tag)) {
        return unsupported("XML or HTML", EXPORT);
    }
    Ok(())
}
