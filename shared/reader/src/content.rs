//! Telling CSV from everything else by content, whatever a name or a content type says.

use crate::Refusal;

const SAMPLE_BYTES: usize = 4096;
const UNPACK: &str = "unpack it first";
const SAVE_AS_CSV: &str = "save it as CSV first";

const SIGNATURES: [(&[u8], &str, &str); 7] = [
    (b"\x1f\x8b", "a binary file (gzip)", UNPACK),
    (b"\x28\xb5\x2f\xfd", "a binary file (zstd)", UNPACK),
    (b"PK\x03\x04", "a binary file (zip or xlsx)", "unpack it or save it as CSV first"),
    (b"PAR1\x15", "a binary file (Parquet)", SAVE_AS_CSV),
    (b"Obj\x01", "a binary file (Avro)", SAVE_AS_CSV),
    (b"\xd0\xcf\x11\xe0", "a binary file (xls)", SAVE_AS_CSV),
    (b"%PDF-", "a binary file (PDF)", SAVE_AS_CSV),
];

/// `head` is the start of the input, after any decoding.
pub(crate) fn require_csv(head: &[u8]) -> Result<(), Refusal> {
    let sample = &head[..head.len().min(SAMPLE_BYTES)];
    let not_csv = |what, advice| Err(Refusal::NotCsv { what, advice });
    if let Some((_, what, advice)) = SIGNATURES.into_iter().find(|(magic, ..)| sample.starts_with(magic)) {
        return not_csv(what, advice);
    }
    // One stray control character is a bad row; one byte in nine, as in random data, is a bad file.
    let controls = sample.iter().filter(|byte| **byte < 0x20 && !b"\t\r\n".contains(byte)).count();
    if controls >= 3 && controls * 20 > sample.len() {
        return not_csv("a binary file", "if it is UTF-16 without a byte-order mark, set `csv: {encoding: utf-16le}`");
    }
    let start: Vec<_> =
        sample.iter().filter(|byte| !byte.is_ascii_whitespace()).take(9).map(u8::to_ascii_lowercase).collect();
    let starts_with_any = |prefixes: &[&[u8]]| prefixes.iter().any(|prefix| start.starts_with(prefix));
    if starts_with_any(&[b"{\"", b"[{", b"[[", b"[\""]) || start == b"[]" || start == b"{}" {
        return not_csv("JSON", SAVE_AS_CSV);
    }
    if starts_with_any(&[b"<?xml", b"<!doctype", b"<html"]) {
        return not_csv("XML or HTML", SAVE_AS_CSV);
    }
    Ok(())
}
