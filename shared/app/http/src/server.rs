//! Accepting connections. `axum::serve` would wait for a client's headers without end, and take any number of clients.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tidemark_telemetry::metrics;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use crate::socket::Socket;
use crate::{Certificate, Problem, observe};

/// What a connection buffers, which is also the most that a request's headers may have.
const BUFFER_BYTES: usize = 64 << 10;
/// How many connections beyond the limit may be getting an error response at once. Any more are just closed.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(3);
/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Server {
    /// With `None`, the server speaks plain HTTP.
    pub certificate: Option<Certificate>,
    pub max_connections: usize,
    /// How long a client may take over a handshake or its headers, stay idle, or leave an answer unread.
    pub client_timeout: Duration,
}

struct Connection {
    server: Arc<Server>,
    client: SocketAddr,
    routes: Router,
    stop: CancellationToken,
}

impl Server {
    /// Serves until `stop`, and then until the requests under way have been answered.
    pub async fn serve(self, listener: TcpListener, routes: Router, stop: CancellationToken) {
        let server = Arc::new(self);
        let routes = observe::with_metrics(routes);
        let tasks = TaskTracker::new();
        let permits = Arc::new(Semaphore::new(server.max_connections));
        let refusal_permits = Arc::new(Semaphore::new(MAX_REFUSALS));
        let detail = format!("{} connections are open; try again, or raise --max-connections", server.max_connections);
        let refusal_routes = observe::with_metrics(refusing(Problem::unavailable(detail)));
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            let Ok((stream, client)) = accepted.inspect_err(|error| warn!("cannot accept a connection: {error}"))
            else {
                // Most likely there is no file descriptor left, and trying again at once would spin.
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            };
            let connection = |routes: &Router| Connection {
                server: Arc::clone(&server),
                client,
                routes: routes.clone(),
                stop: stop.clone(),
            };
            if let Ok(permit) = Arc::clone(&permits).try_acquire_owned() {
                let connection = connection(&routes);
                // Counted here and not in the task, which may start late: the gauge must include this connection by the
                // time a later one is served.
                let counted = observe::OpenConnection::new();
                tasks.spawn(async move {
                    let _held = (permit, counted);
                    connection.run(stream).await;
                });
            } else if let Ok(permit) = Arc::clone(&refusal_permits).try_acquire_owned() {
                let connection = connection(&refusal_routes);
                tokio::spawn(async move {
                    let _held = permit;
                    let _ = timeout(REFUSAL_TIMEOUT, connection.run(stream)).await;
                });
            } else {
                metrics::HTTP_DROPPED_CONNECTIONS.inc();
            }
        }
        drop(listener);
        tasks.close();
        tasks.wait().await;
    }
}

/// Answers every request with `problem`, and hangs up.
fn refusing(problem: Problem) -> Router {
    Router::new().fallback(async move || ([(hyper::header::CONNECTION, "close")], problem))
}

impl Connection {
    async fn run(mut self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let client_timeout = self.server.client_timeout;
        let Some(acceptor) = self.server.certificate.as_ref().map(Certificate::acceptor) else {
            return self.serve_http(Socket::new(stream, client_timeout)).await;
        };
        // A client that speaks plain HTTP to this port gets an answer that it can read, and not a failed handshake.
        let mut first_byte = [0];
        let peek = timeout(client_timeout, stream.peek(&mut first_byte));
        let Some(Ok(Ok(1))) = self.stop.run_until_cancelled(peek).await else { return };
        let socket = Socket::new(stream, client_timeout);
        if first_byte != [TLS_HANDSHAKE] {
            self.routes = refusing(Problem::bad_request("this port speaks HTTPS; start the address with https://"));
            return self.serve_http(socket).await;
        }
        match timeout(client_timeout, acceptor.accept(socket)).await {
            Ok(Ok(secured)) => self.serve_http(secured).await,
            Ok(Err(error)) => debug!(client = %self.client, "a TLS handshake failed: {error}"),
            Err(_) => debug!(client = %self.client, "a TLS handshake took too long"),
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let Self { server, client, routes, stop } = self;
        let routes = TowerToHyperService::new(routes);
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(ConnectInfo(client));
            Box::pin(routes.call(request))
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(server.client_timeout)
            .max_buf_size(BUFFER_BYTES)
            .max_header_size(BUFFER_BYTES);
        let mut connection = http.serve_connection(TokioIo::new(stream), service);
        let mut stopped = pin!(stop.cancelled());
        let mut is_stopping = false;
        let ended = std::future::poll_fn(|cx| {
            if !is_stopping && stopped.as_mut().poll(cx).is_ready() {
                is_stopping = true;
                std::pin::Pin::new(&mut connection).graceful_shutdown();
            }
            connection.poll_without_shutdown(cx)
        });
        match ended.await {
            // `Socket`'s shutdown lingers while the client still sends. A process that is stopping skips that wait.
            Ok(()) => drop(stop.run_until_cancelled(connection.into_parts().io.into_inner().shutdown()).await),
            Err(error) => debug!(%client, "a connection failed: {error}"),
        }
    }
}
