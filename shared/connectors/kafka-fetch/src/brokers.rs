//! The addresses of a cluster's brokers, and the TLS settings and login to reach them with.

use std::fmt;
use std::path::PathBuf;

/// Where a cluster is, and how to log in. `Display` shows only the addresses.
#[derive(Clone, Default)]
pub struct Brokers {
    /// `HOST:PORT,...`
    pub addresses: String,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    /// Overrides for librdkafka's clients. The fetcher has no settings.
    pub client_properties: Vec<(String, String)>,
}

/// The brokers' certificates and names are always verified. All files are PEM.
#[derive(Clone, Default)]
pub struct Tls {
    /// With `None`, the system's authorities are trusted.
    pub authority: Option<PathBuf>,
    /// Our own certificate and its key, for brokers that ask for one.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub struct Login {
    /// The SASL name of the mechanism.
    pub mechanism: String,
    pub user: String,
    pub password: String,
}

/// The address that one broker advertises.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl From<&str> for Brokers {
    fn from(addresses: &str) -> Self {
        Self { addresses: addresses.to_owned(), ..Self::default() }
    }
}

impl fmt::Display for Brokers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.addresses)
    }
}
