//! Binds the one HTTP port of a process, and serves its routes there.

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

pub struct HttpListener {
    pub url: String,
    listener: TcpListener,
    server: Server,
    gate: Arc<Gate>,
}

impl HttpListener {
    pub async fn bind(args: &HttpArgs) -> Result<Self> {
        let cannot_listen = || format!("cannot listen on {} (choose another address with --listen)", args.listen);
        let addresses: Vec<_> = lookup_host(&args.listen).await.with_context(cannot_listen)?.collect();
        let is_loopback = addresses.iter().all(|address| address.ip().to_canonical().is_loopback());
        ensure!(
            args.has_keys() || args.allow_anonymous || is_loopback,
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
        let certificate = match (&args.tls_cert, &args.tls_key) {
            (Some(chain), Some(key)) => Some(Certificate::load(chain, key)?),
            _ => None,
        };
        // The usual soft limit, 1,024 files, would be met before the limit on connections.
        if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
        }

        let listener = TcpListener::bind(&*addresses).await.with_context(cannot_listen)?;
        let scheme = if certificate.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr()?);
        let max_connections = args.max_connections.get() as usize;
        Ok(Self {
            url,
            listener,
            server: Server { certificate, max_connections, client_timeout: args.client_timeout },
            gate,
        })
    }

    /// Serves until `stop`. Only health, metrics and the `public` routes bypass the access checks.
    pub async fn serve(self, health: Health, public: Router, api: Router, stop: CancellationToken) {
        let api = api.method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let detail = format!("{} does not take {method}; see the Allow header", uri.path());
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        });
        let api = api.fallback(async |uri: Uri| {
            let hint = "rows go to POST /v1/ingest/PIPELINE/STREAM on ingest, and SQL to POST /v1/query on the console";
            Problem::not_found(format!("there is nothing at {}; {hint}", uri.path()))
        });
        let routes = tidemark_telemetry::routes(health).merge(public).merge(self.gate.protect(api));
        self.server.serve(self.listener, routes, stop).await;
    }
}
