//! Parsers for the values of flags. Each takes the text, and gives the value or advice on how to write it.

use reqwest::Url;

pub fn topic_prefix(text: &str) -> Result<String, &'static str> {
    let is_legal = text.len() <= 40 && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if is_legal { Ok(text.to_owned()) } else { Err("use up to 40 letters, digits, `.`, `_` and `-`") }
}

pub fn positive_time(text: &str) -> Result<std::time::Duration, &'static str> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| !time.is_zero() && time.as_secs() <= 86_400).ok_or("write it like 500ms, 30s or 5m, up to a day")
}

pub fn sql_memory(text: &str) -> Result<usize, &'static str> {
    const MIN_BYTES: usize = 16 << 20;
    let bytes = tidemark_types::parse_size(text)?.try_into().ok();
    bytes.filter(|bytes| *bytes >= MIN_BYTES).ok_or("it must be at least 16MiB")
}

/// Parses `--keep-loads`. There is a minimum because the catalog must have every receipt that the receipts topic has,
/// or `audit` could not compare the two.
pub fn load_retention(text: &str) -> Result<std::time::Duration, &'static str> {
    const DAY: u64 = 86_400;
    let allowed = 30 * DAY..=36_500 * DAY;
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| allowed.contains(&time.as_secs())).ok_or("give 30d to 36500d")
}

pub fn property(text: &str) -> Result<(String, String), String> {
    let (key, value) =
        text.split_once('=').filter(|(key, _)| !key.trim().is_empty()).ok_or("write it like KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

pub fn client_property(text: &str) -> Result<(String, String), String> {
    let (key, value) = property(text)?;
    tidemark_kafka::check_client_property(&key, &value)?;
    Ok((key, value))
}

pub fn web_address(text: &str) -> Result<Url, &'static str> {
    Url::parse(text)
        .ok()
        .filter(|url| ["http", "https"].contains(&url.scheme()))
        .ok_or("write it like https://HOST:PORT")
}
