use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config};

use crate::PostgresError;
use crate::error::describe;
use crate::tls::Tls;

const PATIENCE: Duration = Duration::from_secs(5);

/// How to reach a database. It shows as a URL without the password.
#[derive(Clone)]
pub struct Database {
    config: Box<Config>,
    tls: Tls,
    password_file: Option<PathBuf>,
}

impl FromStr for Database {
    type Err = PostgresError;

    fn from_str(address: &str) -> Result<Self, PostgresError> {
        let invalid = |cause: &str| PostgresError::Address(cause.to_owned());
        let is_url = address.starts_with("postgres://") || address.starts_with("postgresql://");
        // The rest of the password would be taken for the host, and shown.
        if is_url && address.matches('@').count() > 1 {
            return Err(invalid("it has a second `@`, which must be written %40"));
        }
        let (tls, address) = Tls::take_from(address, is_url);
        // Outside a URL, what the parser quotes may be part of a password.
        let cause = |error| if is_url { invalid(&describe(&error)) } else { invalid("it is not a URL") };
        let mut config: Config = address.parse().map_err(cause)?;
        match tls.mode().ok_or_else(|| invalid("sslmode is disable, prefer, require, verify-ca or verify-full"))? {
            // The default, which must not undo a spelling that only the driver has understood.
            SslMode::Prefer => {}
            mode => drop(config.ssl_mode(mode)),
        }
        config.application_name("tidemark").keepalives_idle(2 * PATIENCE).tcp_user_timeout(6 * PATIENCE);
        Ok(Self { config: Box::new(config), tls, password_file: None })
    }
}

impl Database {
    /// The file is read for each connection, so the password can change without a restart.
    pub fn with_password_file(self, password_file: Option<PathBuf>) -> Self {
        Self { password_file, ..self }
    }

    pub async fn connect(&self) -> Result<Client, PostgresError> {
        let failed = |cause| PostgresError::Connect { address: self.to_string(), cause };
        let (mut config, tls) = (self.config.clone(), self.tls.connector().map_err(failed)?);
        if let Some(file) = &self.password_file {
            let text = tokio::fs::read_to_string(file).await;
            let text = text.map_err(|cause| failed(format!("cannot read {}: {cause}", file.display())))?;
            config.password(text.trim_end_matches(['\r', '\n']));
        }
        let connected =
            tokio::time::timeout(PATIENCE, config.connect(tls)).await.map_err(|_| failed("no answer".into()))?;
        let (client, connection) = connected.map_err(|error| failed(describe(&error)))?;
        // If the connection fails, so does the client's next call.
        tokio::spawn(connection);
        // A process frozen in mid-transaction must not keep its locks.
        client
            .batch_execute("SET client_min_messages = error; SET timezone = 'UTC'; SET idle_in_transaction_session_timeout = '30s'")
            .await?;
        Ok(client)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) if host.contains(':') => format!("[{host}]"),
            Some(Host::Tcp(host)) => host.clone(),
            Some(Host::Unix(folder)) => folder.to_string_lossy().replace('/', "%2F"),
            None => String::new(),
        };
        let user = self.config.get_user().map(|user| format!("{}@", user.replace('@', "%40"))).unwrap_or_default();
        let (port, name) = (self.config.get_ports().first().unwrap_or(&5432), self.config.get_dbname());
        write!(f, "postgresql://{user}{host}:{port}/{}{}", name.unwrap_or_default(), self.tls.query())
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
