//! Parsers of flags' values.

use reqwest::Url;

pub fn topic_prefix(text: &str) -> Result<String, &'static str> {
    let is_legal = text.len() <= 40 && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    is_legal.then(|| text.to_owned()).ok_or("use up to 40 letters, digits, `.`, `_` and `-`")
}

pub fn positive_time(text: &str) -> Result<std::time::Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && time.as_secs() <= 86_400);
    time.ok_or("write it like 500ms, 30s or 5m, up to a day")
}

pub fn sql_memory(text: &str) -> Result<usize, &'static str> {
    const LEAST: usize = 16 << 20;
    let bytes = tidemark_types::parse_size(text)?.try_into().ok();
    bytes.filter(|bytes| *bytes >= LEAST).ok_or("it must be at least 16MiB")
}

/// The catalog must have every receipt that its topic has, or `audit` could not compare the two.
pub fn load_retention(text: &str) -> Result<std::time::Duration, &'static str> {
    const DAY: u64 = 86_400;
    let time = humantime::parse_duration(text).ok().filter(|time| (30 * DAY..=36_500 * DAY).contains(&time.as_secs()));
    time.ok_or("give 30d to 36500d")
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
