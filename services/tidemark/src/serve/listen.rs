//! The one port of a process.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::http::{Method, StatusCode, Uri};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tidemark_http::{Access, Certificate, Gate, Problem, Server};
use tidemark_telemetry::Health;
use tokio::net::{TcpListener, lookup_host};
use tokio_util::sync::CancellationToken;

use crate::cli::HttpArgs;

pub struct Listening {
    pub url: String,
    listener: TcpListener,
    server: Server,
    gate: Arc<Gate>,
}

impl Listening {
    pub async fn bind(args: &HttpArgs) -> Result<Self> {
        let cannot_listen = || format!("cannot listen on {} (choose another address with --listen)", args.listen);
        let addresses: Vec<_> = lookup_host(&args.listen).await.with_context(cannot_listen)?.collect();
        ensure!(
            args.has_keys()
                || args.allow_anonymous
                || addresses.iter().all(|each| each.ip().to_canonical().is_loopback()),
            "{} can be reached from other machines, and no key is set. Make one with `tidemark keys add NAME ingest` and \
             pass --keys, or set TIDEMARK_API_KEY; --allow-anonymous lets anyone in",
            args.listen
        );
        let gate = Gate::new(Access {
            api_key: args.api_key.clone(),
            key_file: args.keys.clone(),
            allowed_hosts: args.allow_host.clone(),
            max_rate: args.max_rate,
        })?;
        let files = args.tls_cert.as_ref().zip(args.tls_key.as_ref());
        let certificate = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        // The usual soft limit, 1,024 files, would be met before the limit on connections.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));

        let listener = TcpListener::bind(&*addresses).await.with_context(cannot_listen)?;
        let url = format!("{}://{}", if certificate.is_some() { "https" } else { "http" }, listener.local_addr()?);
        let max_connections = args.max_connections.get() as usize;
        Ok(Self {
            url,
            listener,
            server: Server { certificate, max_connections, client_timeout: args.client_timeout },
            gate,
        })
    }

    /// Only health, metrics and `open` stand outside the gate.
    pub async fn serve(self, health: Health, open: Router, api: Router, stop: CancellationToken) {
        let api = api.method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let detail = format!("{} does not take {method}; see the Allow header", uri.path());
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        });
        let api = api.fallback(async |uri: Uri| {
            let hint = "rows go to POST /v1/ingest/PIPELINE/STREAM on ingest, and SQL to POST /v1/query on the console";
            Problem::not_found(format!("there is nothing at {}; {hint}", uri.path()))
        });
        let routes = tidemark_telemetry::routes(health).merge(open).merge(self.gate.protect(api));
        self.server.serve(self.listener, routes, stop).await;
    }
}
