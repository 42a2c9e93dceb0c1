//! `tidemark ready`: asks a service's `/readyz` whether it is ready. Also finds the address at which a service answers.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use tidemark_telemetry::Readiness;

use crate::cli::ReadyArgs;
use crate::instance::{InstanceInfo, host_name};

const READINESS_TIMEOUT: Duration = Duration::from_secs(3);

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
    reasons.try_for_each(|(part, reason)| writeln!(out, "  {part}: {}", crate::text::escape_controls(reason)))
}

/// Fetches the readiness of the service at `url`. A service that does not answer is not ready.
pub fn ask(url: &str) -> Readiness {
    // The certificate is not verified, because it is for the service's public name and not for this address. That is
    // safe: the request holds no secret, and the answer is used only to report readiness.
    let client =
        reqwest::blocking::Client::builder().no_proxy().danger_accept_invalid_certs(true).timeout(READINESS_TIMEOUT);
    let answer = client.build().and_then(|client| client.get(format!("{url}/readyz")).send()?.json());
    let no_answer = [("http".into(), format!("{url} does not answer"))];
    answer.unwrap_or_else(|_| Readiness { waiting: no_answer.into(), ..Readiness::default() })
}

/// Where a process of the data folder answers, which may be on another machine.
pub fn address(info: &InstanceInfo) -> Option<String> {
    let host = Some(info.host.as_str()).filter(|host| *host != host_name());
    info.http.as_deref().map(|http| reachable(http, host))
}

/// Replaces a wildcard address in `url` with one that a client can connect to: `host`, or else loopback.
pub fn reachable(url: &str, host: Option<&str>) -> String {
    let mut url = url.to_owned();
    for (wildcard, loopback) in [("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]")] {
        url = url.replace(&format!("//{wildcard}:"), &format!("//{}:", host.unwrap_or(loopback)));
    }
    url
}
