//! Keeping web pages out of a server that has no keys. A browser lets any page post a form to any address, and lets it
//! read the answer too if the page's own name has been pointed at that address (DNS rebinding).

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, header};

use crate::Problem;

/// Refuses a request that may come from a web page of another origin.
pub(crate) fn check(method: &Method, headers: &HeaderMap, allowed_hosts: &[String]) -> Result<(), Problem> {
    let header_text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = header_text(header::HOST.as_str());
    let origin = header_text(header::ORIGIN.as_str());
    let is_same_origin = |origin: &str| {
        origin.split_once("://").zip(host).is_some_and(|((_, authority), host)| authority.eq_ignore_ascii_case(host))
    };
    // Following a link from another site is harmless: the answer goes to the user, and that site cannot read it.
    let follows_link = method.is_safe() && header_text("sec-fetch-dest") == Some("document");
    let is_from_other_site = matches!(header_text("sec-fetch-site"), Some("cross-site" | "same-site")) && !follows_link;
    if is_from_other_site || !origin.is_none_or(is_same_origin) {
        return Err(Problem::forbidden("a web page from another origin may not use this server"));
    }
    // Against DNS rebinding, a page must have used a trusted host name. A browser sends `Origin` with every request but
    // a GET or a HEAD. So a POST without one comes from a program, which may use any name.
    let may_be_a_page = origin.is_some() || method.is_safe();
    if may_be_a_page && !host.is_none_or(|host| is_trusted(host, allowed_hosts)) {
        let detail = "without keys, this server answers only to its addresses and to the names given with --allow-host";
        return Err(Problem::forbidden(detail));
    }
    Ok(())
}

/// Whether `host` is allowed, or is one that no outsider can own: an address, a name without a dot, or a name under
/// `localhost`.
fn is_trusted(host: &str, allowed: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().to_ascii_lowercase();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || !name.contains('.')
        || name.ends_with(".localhost")
        || allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(&name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(method: Method, headers: &[(&'static str, &str)]) -> bool {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        check(&method, &headers, &["data.example".to_owned()]).is_ok()
    }

    #[test]
    fn programs_and_our_own_pages_pass() {
        assert!(passes(Method::POST, &[("host", "ingest.tidemark.svc:8080")]));
        for host in ["127.0.0.1:8080", "[::1]:8080", "localhost", "ingest:8080", "Data.Example"] {
            assert!(passes(Method::GET, &[("host", host)]), "{host}");
            assert!(passes(Method::POST, &[("host", host), ("origin", &format!("http://{host}"))]), "{host}");
        }
        let link = [("host", "localhost"), ("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")];
        assert!(passes(Method::GET, &link));
        assert!(!passes(Method::POST, &link));
    }

    #[test]
    fn other_pages_do_not() {
        for origin in ["http://evil.example", "http://127.0.0.1:3000", "null", "http://127.0.0.1:8080.evil.example"] {
            assert!(!passes(Method::POST, &[("host", "127.0.0.1:8080"), ("origin", origin)]), "{origin}");
        }
        assert!(!passes(Method::GET, &[("host", "127.0.0.1:8080"), ("sec-fetch-site", "cross-site")]));
        assert!(!passes(Method::GET, &[("host", "rebound.example:8080")]));
        assert!(!passes(Method::POST, &[("host", "rebound.example"), ("origin", "http://rebound.example")]));
    }
}
