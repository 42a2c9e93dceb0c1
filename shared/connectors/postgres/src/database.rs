//! Takes a Postgres address, and gives connections to a server that has been found suitable.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OnceCell;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config};

use crate::error::describe;
use crate::tls::Tls;
use crate::{PostgresError, hosts, suitability};

/// The time allowed for each host, unless the address has a `connect_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE_AFTER: Duration = Duration::from_secs(10);
/// A server that acknowledges nothing for this long counts as gone.
const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(30);

/// How to reach a database. It shows as a URL without the password.
#[derive(Clone)]
pub struct Database {
    /// The address as the driver has parsed it, which may name several hosts.
    config: Box<Config>,
    /// The TLS settings. They are taken out of the address before the driver parses it, since it knows only some.
    tls: Tls,
    /// Overrides the password in the address.
    password_file: Option<PathBuf>,
    /// Set once the server has been found suitable.
    checked: Arc<OnceCell<()>>,
}

impl FromStr for Database {
    type Err = PostgresError;

    fn from_str(address: &str) -> Result<Self, PostgresError> {
        let invalid = |cause: &str| PostgresError::Address(cause.to_owned());
        let is_url = address.starts_with("postgres://") || address.starts_with("postgresql://");
        // With an unescaped `@` in the password, the driver would take what follows for the host, and errors would show
        // it.
        if is_url && address.matches('@').count() > 1 {
            return Err(invalid("it has a second `@`, which must be written %40"));
        }
        let (tls, address) = Tls::take_from(address, is_url);
        // In the `key=value` form, the parser's error may quote part of a password, so it is not passed on.
        let parse_error = |error| if is_url { invalid(&describe(&error)) } else { invalid("it is not a URL") };
        let mut config: Config = address.parse().map_err(parse_error)?;
        match tls.mode().ok_or_else(|| invalid("sslmode is disable, prefer, require, verify-ca or verify-full"))? {
            // `Prefer` is also what we get if we found no `sslmode`. The driver may have found one, such as
            // `sslmode = require` with its spaces, and that must not be weakened.
            SslMode::Prefer => {}
            mode => {
                config.ssl_mode(mode);
            }
        }
        Ok(Self { config: Box::new(config), tls, password_file: None, checked: Arc::default() })
    }
}

impl Database {
    /// The file is read for each connection, so the password can change without a restart.
    pub fn with_password_file(self, password_file: Option<PathBuf>) -> Self {
        Self { password_file, ..self }
    }

    /// Connects to the first of the address's hosts that takes the connection.
    pub async fn connect(&self) -> Result<Client, PostgresError> {
        let mut causes = Vec::new();
        let configs = hosts::config_per_host(&self.config);
        for config in &configs {
            match self.connect_to(config).await {
                Ok(client) => return self.prepare(client, config).await,
                Err(cause) if configs.len() == 1 => causes.push(cause),
                Err(cause) => causes.push(format!("{}: {cause}", hosts::host_list(config))),
            }
        }
        Err(self.connect_error(causes.join("; ")))
    }

    async fn connect_to(&self, host: &Config) -> Result<Client, String> {
        let mut config = host.clone();
        if let Some(file) = &self.password_file {
            let text = tokio::fs::read_to_string(file).await;
            let text = text.map_err(|cause| format!("cannot read {}: {cause}", file.display()))?;
            config.password(text.trim_end_matches(['\r', '\n']));
        }
        let timeout = self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        config.application_name("tidemark");
        config.keepalives_idle(KEEPALIVE_AFTER).tcp_user_timeout(UNACKNOWLEDGED_TIMEOUT);
        // The driver's timeout is for each IP address of a name. Half of ours leaves time to try a second one.
        config.connect_timeout(timeout / 2);
        let connected = tokio::time::timeout(timeout, config.connect(self.tls.connector()?)).await;
        let (client, connection) = connected.map_err(|_| "no answer")?.map_err(|error| describe(&error))?;
        // If the connection fails, so does the client's next call.
        tokio::spawn(connection);
        Ok(client)
    }

    /// Sets up a new session. The first time, also checks that the server is suitable.
    async fn prepare(&self, client: Client, host: &Config) -> Result<Client, PostgresError> {
        let check = async || {
            // A pooler that shares sessions shows only when two connections are compared.
            let second = self.connect_to(host).await.map_err(|cause| self.connect_error(cause))?;
            let suitable = suitability::check(&client, &second, self.to_string());
            let checked = tokio::time::timeout(UNACKNOWLEDGED_TIMEOUT, suitable);
            checked.await.map_err(|_| self.connect_error("no answer to a first query".to_owned()))?
        };
        self.checked.get_or_try_init(check).await?;
        // A process frozen in mid-transaction must not keep its locks.
        client
            .batch_execute("SET client_min_messages = error; SET timezone = 'UTC'; SET idle_in_transaction_session_timeout = '30s'")
            .await?;
        Ok(client)
    }

    fn connect_error(&self, cause: String) -> PostgresError {
        PostgresError::Connect { address: self.to_string(), cause }
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.config.get_user().map(|user| format!("{}@", user.replace('@', "%40"))).unwrap_or_default();
        let name = self.config.get_dbname().unwrap_or_default();
        let mut query = self.tls.query();
        if self.config.get_target_session_attrs() == TargetSessionAttrs::ReadWrite {
            query.push(if query.is_empty() { '?' } else { '&' });
            query.push_str("target_session_attrs=read-write");
        }
        write!(f, "postgresql://{user}{}/{name}{query}", hosts::host_list(&self.config))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(address: &str) -> String {
        address.parse::<Database>().map_or_else(|error| error.to_string(), |database| database.to_string())
    }

    #[test]
    fn the_password_is_never_shown() {
        for address in [
            "postgres://me:hunter2@db/sales",
            "postgres://me:hu?nt/er2@db/sales",
            "postgres://me@db/sales?password=hunter2",
            "host=db user=me password='hunter 2' dbname=sales",
        ] {
            assert_eq!(shown(address), "postgresql://me@db:5432/sales");
        }
        for address in
            ["postgres://me:my@hunter2@db/sales", "host=db password=my hunter2=", "postgres://me:hunter2/sales"]
        {
            assert!(
                shown(address).contains("is not valid") && !shown(address).contains("hunter2"),
                "{}",
                shown(address)
            );
        }
    }

    #[test]
    fn every_host_is_shown_so_that_other_commands_find_the_primary() {
        let url = "postgresql://me@db-1:5432,[::1]:6432/sales?sslmode=require&target_session_attrs=read-write";
        assert_eq!(shown(url), url);
    }

    #[test]
    fn the_tls_settings_are_shown_so_that_other_commands_keep_to_them() {
        let url = "postgresql://me@db:5432/sales?sslmode=verify-full&sslrootcert=/my%20ca%2B1.pem";
        assert_eq!(shown(url), url);
        assert_eq!(
            shown("postgres://me:x@db/sales?sslmode=require&connect_timeout=3"),
            "postgresql://me@db:5432/sales?sslmode=require"
        );
        assert_eq!(shown("host=db sslmode=verify-ca user=me"), "postgresql://me@db:5432/?sslmode=verify-ca");
        assert!(shown("postgres://db?sslmode=yes").contains("verify-full"));
    }
}
