use axum::http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use crate::problem::Problem;

const HOW: &str = "send it as `Authorization: Bearer KEY` or `X-API-Key: KEY`";

pub fn check(expected: Option<&str>, headers: &HeaderMap) -> Result<(), Problem> {
    let Some(expected) = expected else { return Ok(()) };
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, key) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then_some(key.trim_ascii())
    });
    let offered: Vec<_> = bearer.into_iter().chain(headers.get("x-api-key").map(|value| value.as_bytes())).collect();
    // Hashed first, so that the comparison does not reveal the key's length either.
    let digest = |key: &[u8]| *blake3::hash(key).as_bytes();
    if offered.iter().any(|key| digest(key).ct_eq(&digest(expected.as_bytes())).into()) {
        return Ok(());
    }
    let detail = if offered.is_empty() { "an API key is required" } else { "the API key is wrong" };
    Err(Problem::new(StatusCode::UNAUTHORIZED, format!("{detail}; {HOW}")))
}
