//! `tidemark ready`, and asking a service for its readiness.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use tidemark_telemetry::Readiness;

use crate::cli::ReadyArgs;
use crate::instance::{Card, host_name};

const PATIENCE: Duration = Duration::from_secs(3);

pub fn ready(args: &ReadyArgs) -> Result<ExitCode> {
    let scheme = if args.tls_cert.is_some() { "https" } else { "http" };
    let readiness = ask(&reachable(&format!("{scheme}://{}", args.listen), None));
    let mut out = std::io::stdout().lock();
    writeln!(out, "{}", if readiness.ready { "ready" } else { "not ready" })?;
    print_reasons(&readiness, &mut out)?;
    Ok(crate::exit_code(readiness.ready))
}

pub fn print_reasons(readiness: &Readiness, out: &mut impl Write) -> std::io::Result<()> {
    let mut reasons = readiness.waiting.iter().chain(&readiness.warnings);
    reasons.try_for_each(|(part, reason)| writeln!(out, "  {part}: {}", crate::text::inert(reason)))
}

pub fn ask(url: &str) -> Readiness {
    // The certificate is for the service's public name. Nothing secret is sent, and nothing but readiness believed.
    let client = reqwest::blocking::Client::builder().no_proxy().danger_accept_invalid_certs(true).timeout(PATIENCE);
    let answer = client.build().and_then(|client| client.get(format!("{url}/readyz")).send()?.json());
    let silent = [("http".into(), format!("{url} does not answer"))];
    answer.unwrap_or_else(|_| Readiness { waiting: silent.into(), ..Readiness::default() })
}

/// Where a process of the data folder answers, which may be on another machine.
pub fn address(card: &Card) -> Option<String> {
    let host = Some(card.host.as_str()).filter(|host| *host != host_name());
    card.http.as_deref().map(|http| reachable(http, host))
}

/// An address for a server that listens on all of them: on `host`, or else on this machine.
pub fn reachable(url: &str, host: Option<&str>) -> String {
    [("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]")].into_iter().fold(url.to_owned(), |url, (any, loopback)| {
        url.replace(&format!("//{any}:"), &format!("//{}:", host.unwrap_or(loopback)))
    })
}
