//! Takes libpq's TLS settings from an address, and gives a connector. The driver knows only some of the settings, so
//! they are taken out of the address here.

use std::collections::BTreeMap;

use openssl::ssl::{SslConnector, SslFiletype, SslMethod, SslVerifyMode};
use openssl::x509::store::X509StoreBuilder;
use postgres_openssl::MakeTlsConnector;
use tokio_postgres::config::SslMode;

const SETTINGS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];
const MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Prefer),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::Require),
    ("verify-full", SslMode::Require),
];

/// The values of those [`SETTINGS`] that an address has, by name.
#[derive(Clone, Default)]
pub(crate) struct Tls(BTreeMap<String, String>);

impl Tls {
    /// Returns the TLS settings in an address, and the address without them.
    pub fn take_from(address: &str, is_url: bool) -> (Self, String) {
        // The query's `?` is looked for only after the `@`, because a password may have one too.
        let host = address.find('@').unwrap_or(0);
        let (start, separator) = match address[host..].find('?') {
            _ if !is_url => (0, " "),
            Some(query) => (host + query + 1, "&"),
            None => (address.len(), "&"),
        };
        let mut settings = BTreeMap::new();
        let mut others = Vec::new();
        for part in address[start..].split(separator) {
            match parse_setting(part, is_url) {
                Some((name, value)) => {
                    settings.insert(name, value);
                }
                None => others.push(part),
            }
        }
        (Self(settings), format!("{}{}", &address[..start], others.join(separator)))
    }

    /// `None` if `sslmode` has an unknown value.
    pub fn mode(&self) -> Option<SslMode> {
        MODES.into_iter().find(|(name, _)| *name == self.mode_name()).map(|(_, mode)| mode)
    }

    /// Returns the settings as the query of a URL, with its `?`.
    pub fn query(&self) -> String {
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish();
        if query.is_empty() { query } else { format!("?{}", query.replace("%2F", "/").replace('+', "%20")) }
    }

    /// Builds a connector. It reads the files anew, so that each connection has the current ones.
    pub fn connector(&self) -> Result<MakeTlsConnector, String> {
        let mut builder = SslConnector::builder(SslMethod::tls_client()).map_err(|error| error.to_string())?;
        let unusable = |name: &str| format!("its {name} is not a PEM file that can be read");
        let authority = self.get("sslrootcert");
        let verifies = authority.is_some() || self.mode_name().starts_with("verify");
        if !verifies {
            builder.set_verify(SslVerifyMode::NONE);
        }
        // An empty store replaces the system's authorities, so that only the given one is trusted.
        if !verifies || authority.is_some_and(|file| file != "system") {
            builder.set_cert_store(X509StoreBuilder::new().map_err(|error| error.to_string())?.build());
            if let Some(file) = authority {
                builder.set_ca_file(file).map_err(|_| unusable("sslrootcert"))?;
            }
        }
        if let Some(file) = self.get("sslcert") {
            builder.set_certificate_chain_file(file).map_err(|_| unusable("sslcert"))?;
            let key = self.get("sslkey").unwrap_or(file);
            builder.set_private_key_file(key, SslFiletype::PEM).map_err(|_| unusable("sslkey"))?;
        }
        let mut connector = MakeTlsConnector::new(builder.build());
        let checks_name = self.mode_name() == "verify-full";
        connector.set_callback(move |connection, _| {
            connection.set_verify_hostname(checks_name);
            Ok(())
        });
        Ok(connector)
    }

    fn get(&self, name: &str) -> Option<&str> {
        // OpenSSL's wrapper panics on a path with a NUL in it. An empty path gives an ordinary error instead.
        self.0.get(name).map(|value| if value.contains('\0') { "" } else { value })
    }

    /// Returns the `sslmode` in effect. It is raised to `verify-full` for `verify-ca` without `sslrootcert`, and for
    /// `require`, `verify-ca` or no mode with `sslrootcert=system`. These trust the system's authorities, from which
    /// anybody can get a certificate, so only the check of the host's name proves anything.
    fn mode_name(&self) -> &str {
        match (self.get("sslmode"), self.get("sslrootcert")) {
            (None | Some("require" | "verify-ca"), Some("system")) | (Some("verify-ca"), None) => "verify-full",
            (mode, _) => mode.unwrap_or("prefer"),
        }
    }
}

/// Returns the name and value in a `name=value` part of an address. `None` if it is not a TLS setting.
fn parse_setting(part: &str, is_url: bool) -> Option<(String, String)> {
    let (name, value) = part.split_once('=')?;
    if !SETTINGS.contains(&name) {
        return None;
    }
    if !is_url {
        return Some((name.to_owned(), value.trim_matches('\'').to_owned()));
    }
    // To libpq a `+` is a plus, whereas this parser would make a space of it.
    let escaped = part.replace('+', "%2B");
    url::form_urlencoded::parse(escaped.as_bytes()).into_owned().next()
}
