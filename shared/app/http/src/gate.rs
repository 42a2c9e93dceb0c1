//! Who may use a route, and how often.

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

use crate::reload::Followed;
use crate::{Problem, SetupError, origin};

const HOW: &str = "send it as `Authorization: Bearer KEY` or `X-API-Key: KEY`";
/// Beyond this many, senders who have been quiet for a second are forgotten.
const SENDERS_REMEMBERED: usize = 10_000;

pub struct Access {
    /// A key with every right.
    pub api_key: Option<String>,
    pub key_file: Option<PathBuf>,
    /// Names that a server without keys answers to.
    pub allowed_hosts: Vec<String>,
    /// Requests a second, for each key, and for each address without one.
    pub max_rate: NonZeroU32,
}

pub struct Gate {
    /// `None` lets everyone in. An empty list lets nobody in.
    keys: Option<RwLock<Vec<Admitted>>>,
    allowed_hosts: Vec<String>,
    max_rate: NonZeroU32,
    rates: DefaultKeyedRateLimiter<Sender>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Sender {
    Key(String),
    Address(IpAddr),
}

/// Whoever the gate has let in. Every request that has passed it has this extension.
#[derive(Clone)]
pub struct Caller(Option<Admitted>);

/// A key, with what is cancelled when the key file changes.
#[derive(Clone)]
struct Admitted(Arc<(Key, CancellationToken)>);

impl AsRef<Key> for Admitted {
    fn as_ref(&self) -> &Key {
        &self.0.0
    }
}

impl Caller {
    /// `None` on a server without keys.
    pub fn key(&self) -> Option<&Key> {
        self.0.as_ref().map(AsRef::as_ref)
    }

    /// For an answer that has no end: returns once the key's rights may be different.
    pub async fn outdated(&self) {
        match &self.0 {
            Some(Admitted(key)) => key.1.cancelled().await,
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
        let gate =
            Arc::new(Self { keys, allowed_hosts, max_rate, rates: RateLimiter::keyed(Quota::per_second(max_rate)) });
        match key_file {
            Some(path) => gate.follow(&path, master)?,
            None => gate.admit(master),
        }
        Ok(gate)
    }

    /// Has every request to `routes` pass through the gate.
    pub fn protect(self: &Arc<Self>, routes: Router) -> Router {
        routes.layer(middleware::map_request_with_state(
            Arc::clone(self),
            async |State(gate): State<Arc<Self>>,
                   ConnectInfo(client): ConnectInfo<SocketAddr>,
                   mut request: Request| {
                let caller = gate.identify(&request);
                gate.count(caller.as_ref().ok(), client.ip())?;
                request.extensions_mut().insert(caller?);
                Ok::<_, Problem>(request)
            },
        ))
    }

    fn admit(&self, keys: impl IntoIterator<Item = Key>) {
        if let Some(admitted) = &self.keys {
            let keys = keys.into_iter().map(|key| Admitted(Arc::new((key, CancellationToken::new())))).collect();
            std::mem::replace(&mut *admitted.write(), keys).iter().for_each(|Admitted(former)| former.1.cancel());
        }
    }

    /// A mistake stops the start. Later it costs only its own line, so that it cannot keep a revoked key alive.
    fn follow(self: &Arc<Self>, path: &Path, master: Option<Key>) -> Result<(), SetupError> {
        let parse = |[text]: &[Vec<u8>; 1]| KeyFile::parse(&String::from_utf8_lossy(text));
        let (file, path) = (Followed::read([path.to_owned()])?, path.to_owned());
        let KeyFile { keys, mistakes } = parse(&file.contents);
        if let Some(mistake) = mistakes.into_iter().next() {
            return Err(SetupError::Keys { path, mistake });
        }
        self.admit(keys.into_iter().chain(master.clone()));
        let gate = Arc::downgrade(self);
        file.follow(move |contents| {
            let KeyFile { keys, mistakes } = parse(contents);
            mistakes.iter().for_each(|mistake| warn!("{}, {mistake}; that line is ignored", path.display()));
            let count = keys.len();
            let admitted = gate.upgrade().map(|gate| gate.admit(keys.into_iter().chain(master.clone())));
            info!(keys = count, "read {} again", path.display());
            admitted.is_some()
        });
        Ok(())
    }

    fn identify(&self, request: &Request) -> Result<Caller, Problem> {
        let Some(keys) = &self.keys else {
            return origin::check(request.method(), request.headers(), &self.allowed_hosts).map(|()| Caller(None));
        };
        // Clients of a schema registry know only this way. A browser would repeat it unasked, so it can only read.
        let password = basic_password(request.headers()).filter(|_| request.method().is_safe());
        let offered = [offered_keys(request.headers()), Vec::from_iter(password.as_deref())].concat();
        let found = offered.iter().find_map(|secret| Key::find(keys.read().iter().cloned(), secret));
        let detail = if offered.is_empty() { "an API key is required" } else { "the API key is wrong" };
        found
            .map(|key| Caller(Some(key)))
            .ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, format!("{detail}; {HOW}")))
    }

    /// Wrong keys count against their address, so they use up no real key's allowance.
    fn count(&self, caller: Option<&Caller>, address: IpAddr) -> Result<(), Problem> {
        let key = caller.and_then(Caller::key);
        if self.rates.len() > SENDERS_REMEMBERED {
            self.rates.retain_recent();
        }
        self.rates.check_key(&key.map_or(Sender::Address(address), |key| Sender::Key(key.name.clone()))).map_err(|_| {
            let detail =
                format!("over {} requests a second; put more rows in each, or raise --max-rate", self.max_rate);
            Problem::new(StatusCode::TOO_MANY_REQUESTS, detail)
        })
    }
}

fn basic_password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let pair = BASE64_STANDARD.decode(headers.get(header::AUTHORIZATION)?.as_bytes().strip_prefix(b"Basic ")?).ok()?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

fn offered_keys(headers: &HeaderMap) -> Vec<&[u8]> {
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, key) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then_some(key.trim_ascii())
    });
    bearer.into_iter().chain(headers.get("x-api-key").map(|value| value.as_bytes())).collect()
}
