//! Parses sizes like `64MiB` into bytes.

/// A number of bytes, with or without a unit. The error says how to write one.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let digits_end = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let (count, unit) = text.split_at(digits_end);
    let units = [
        ("", 1),
        ("b", 1),
        ("kb", 1000),
        ("mb", 1_000_000),
        ("gb", 1_000_000_000),
        ("kib", 1 << 10),
        ("mib", 1 << 20),
        ("gib", 1 << 30),
        ("tb", 1_000_000_000_000),
        ("tib", 1 << 40),
    ];
    let unit = units.into_iter().find(|(name, _)| unit.trim().eq_ignore_ascii_case(name));
    let bytes = match (count.parse::<u64>(), unit) {
        (Ok(count), Some((_, unit_bytes))) => count.checked_mul(unit_bytes),
        _ => None,
    };
    bytes.ok_or("write it like 1048576, 500KB, 64MiB or 4GiB")
}
