//! Authenticates and rate-limits requests, and tells a route who its caller is.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::{Router, middleware};
use base64::prelude::{BASE64_STANDARD, Engine};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use parking_lot::RwLock;
use tidemark_access::{Key, KeyFile, Right};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::reload::WatchedFiles;
use crate::{Problem, SetupError, origin};

const HOW_TO_SEND_A_KEY: &str = "send it as `Authorization: Bearer KEY` or `X-API-Key: KEY`";
/// Beyond this many, senders who have been quiet for a second are forgotten.
const MAX_TRACKED_SENDERS: usize = 10_000;

/// The settings of a [`Gate`].
pub struct Access {
    /// A key with every right.
    pub api_key: Option<String>,
    pub key_file: Option<PathBuf>,
    /// The host names from `--allow-host`, by which a browser may reach a server without keys; see `origin.rs`.
    pub allowed_hosts: Vec<String>,
    /// Requests a second, for each key, and for each address without one.
    pub max_rate: NonZeroU32,
}

/// The middleware that checks API keys and request rates.
pub struct Gate {
    /// `None` lets everyone in. An empty list lets nobody in.
    keys: Option<RwLock<Vec<ActiveKey>>>,
    allowed_hosts: Vec<String>,
    max_rate: NonZeroU32,
    rate_limiter: DefaultKeyedRateLimiter<Sender>,
}

/// What a request is counted against.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Sender {
    Key(String),
    Address(IpAddr),
}

/// Whoever the gate has let in. Every request that has passed it has this extension.
#[derive(Clone)]
pub struct Caller(Option<ActiveKey>);

/// A key that is valid now.
#[derive(Clone)]
struct ActiveKey(Arc<KeyState>);

struct KeyState {
    key: Key,
    /// Cancelled when the key file changes.
    outdated: CancellationToken,
}

impl ActiveKey {
    fn new(key: Key) -> Self {
        Self(Arc::new(KeyState { key, outdated: CancellationToken::new() }))
    }
}

impl AsRef<Key> for ActiveKey {
    fn as_ref(&self) -> &Key {
        &self.0.key
    }
}

impl Caller {
    /// `None` on a server without keys.
    pub fn key(&self) -> Option<&Key> {
        self.0.as_ref().map(AsRef::as_ref)
    }

    /// Returns once the key's rights may have changed. A response that streams without end stops then.
    pub async fn outdated(&self) {
        match &self.0 {
            Some(ActiveKey(state)) => state.outdated.cancelled().await,
            None => std::future::pending().await,
        }
    }

    pub fn may(&self, right: Right, pipeline: &str) -> bool {
        self.key().is_none_or(|key| key.may(right, pipeline))
    }

    pub fn may_read(&self, pipeline: &str, audience: &[Vec<String>]) -> bool {
        self.key().is_none_or(|key| key.may_read(pipeline, audience))
    }

    pub fn require(&self, right: Right, pipeline: &str) -> Result<(), Problem> {
        match self.key() {
            Some(key) if !key.may(right, pipeline) => {
                Err(Problem::forbidden(format!("the key `{}` lacks the right {}:{pipeline}", key.name, right.as_str())))
            }
            _ => Ok(()),
        }
    }
}

impl Gate {
    pub fn new(access: Access) -> Result<Arc<Self>, SetupError> {
        let Access { api_key, key_file, allowed_hosts, max_rate } = access;
        let master = api_key.map(|secret| Key::with_every_right("TIDEMARK_API_KEY", &secret));
        let keys = (master.is_some() || key_file.is_some()).then(RwLock::default);
        let rate_limiter = RateLimiter::keyed(Quota::per_second(max_rate));
        let gate = Arc::new(Self { keys, allowed_hosts, max_rate, rate_limiter });
        match key_file {
            Some(path) => gate.watch_key_file(&path, master)?,
            None => gate.set_keys(master),
        }
        Ok(gate)
    }

    /// Makes every request to `routes` pass through the gate.
    pub fn protect(self: &Arc<Self>, routes: Router) -> Router {
        routes.layer(middleware::map_request_with_state(
            Arc::clone(self),
            async |State(gate): State<Arc<Self>>,
                   ConnectInfo(client): ConnectInfo<SocketAddr>,
                   mut request: Request| {
                // The rate is checked before a failed login is answered, so that guessing keys is limited too.
                let caller = gate.authenticate(&request);
                gate.check_rate(caller.as_ref().ok(), client.ip())?;
                request.extensions_mut().insert(caller?);
                Ok::<_, Problem>(request)
            },
        ))
    }

    /// Replaces all keys, which makes [`Caller::outdated`] return for every request that is under way.
    fn set_keys(&self, keys: impl IntoIterator<Item = Key>) {
        let Some(active) = &self.keys else { return };
        let keys = keys.into_iter().map(ActiveKey::new).collect();
        let mut active = active.write();
        for ActiveKey(former) in std::mem::replace(&mut *active, keys) {
            former.outdated.cancel();
        }
    }

    /// Loads the key file, and reloads it when it changes. `master` is the key from `TIDEMARK_API_KEY`, which is always
    /// added. A bad line stops the start. On a reload only that line is ignored: refusing the whole file would keep the
    /// old keys valid, revoked ones included.
    fn watch_key_file(self: &Arc<Self>, path: &Path, master: Option<Key>) -> Result<(), SetupError> {
        let parse = |[text]: &[Vec<u8>; 1]| KeyFile::parse(&String::from_utf8_lossy(text));
        let file = WatchedFiles::read([path.to_owned()])?;
        let path = path.to_owned();
        let KeyFile { keys, mistakes } = parse(&file.contents);
        if let Some(mistake) = mistakes.into_iter().next() {
            return Err(SetupError::Keys { path, mistake });
        }
        self.set_keys(keys.into_iter().chain(master.clone()));
        let gate = Arc::downgrade(self);
        file.watch(move |contents| {
            let KeyFile { keys, mistakes } = parse(contents);
            for mistake in &mistakes {
                warn!("{}, {mistake}; that line is ignored", path.display());
            }
            let key_count = keys.len();
            let gate = gate.upgrade();
            if let Some(gate) = &gate {
                gate.set_keys(keys.into_iter().chain(master.clone()));
            }
            info!(keys = key_count, "read {} again", path.display());
            // The watch ends once the gate has been dropped.
            gate.is_some()
        });
        Ok(())
    }

    fn authenticate(&self, request: &Request) -> Result<Caller, Problem> {
        let Some(keys) = &self.keys else {
            origin::check(request.method(), request.headers(), &self.allowed_hosts)?;
            return Ok(Caller(None));
        };
        // Clients of a schema registry know only Basic authentication, so the key may come as its password. A browser
        // remembers that password and adds it to requests that other sites cause, so it counts only for those that
        // read.
        let password = if request.method().is_safe() { basic_password(request.headers()) } else { None };
        let offered = [offered_keys(request.headers()), Vec::from_iter(password.as_deref())].concat();
        let key = offered.iter().find_map(|secret| Key::find(keys.read().iter().cloned(), secret));
        if key.is_some() {
            return Ok(Caller(key));
        }
        let detail = if offered.is_empty() { "an API key is required" } else { "the API key is wrong" };
        Err(Problem::new(StatusCode::UNAUTHORIZED, format!("{detail}; {HOW_TO_SEND_A_KEY}")))
    }

    /// Counts a request against its rate limit. Wrong keys count against their address, and not against any real key.
    fn check_rate(&self, caller: Option<&Caller>, address: IpAddr) -> Result<(), Problem> {
        let sender = match caller.and_then(Caller::key) {
            Some(key) => Sender::Key(key.name.clone()),
            None => Sender::Address(address),
        };
        if self.rate_limiter.len() > MAX_TRACKED_SENDERS {
            self.rate_limiter.retain_recent();
        }
        self.rate_limiter.check_key(&sender).map_err(|_| {
            let detail =
                format!("over {} requests a second; put more rows in each, or raise --max-rate", self.max_rate);
            Problem::new(StatusCode::TOO_MANY_REQUESTS, detail)
        })
    }
}

fn basic_password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let encoded = headers.get(header::AUTHORIZATION)?.as_bytes().strip_prefix(b"Basic ")?;
    let pair = BASE64_STANDARD.decode(encoded).ok()?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

fn offered_keys(headers: &HeaderMap) -> Vec<&[u8]> {
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, key) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then_some(key.trim_ascii())
    });
    bearer.into_iter().chain(headers.get("x-api-key").map(|value| value.as_bytes())).collect()
}
