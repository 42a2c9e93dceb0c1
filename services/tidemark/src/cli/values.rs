//! Parsers of flags' values.

pub fn topic_prefix(text: &str) -> Result<String, &'static str> {
    let is_legal = text.len() <= 40 && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    is_legal.then(|| text.to_owned()).ok_or("use up to 40 letters, digits, `.`, `_` and `-`")
}

pub fn size(text: &str) -> Result<u64, &'static str> {
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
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
    let bytes = count.parse::<u64>().ok().zip(unit).and_then(|(count, (_, bytes))| count.checked_mul(bytes));
    bytes.ok_or("write it like 1048576, 500KB, 64MiB or 4GiB")
}

pub fn positive_time(text: &str) -> Result<std::time::Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && time.as_secs() <= 86_400);
    time.ok_or("write it like 500ms, 30s or 5m, up to a day")
}
