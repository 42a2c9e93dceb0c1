use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use tokio_postgres::config::Host;
use tokio_postgres::{Client, Config, NoTls};

use crate::PostgresError;
use crate::error::describe;

const PATIENCE: Duration = Duration::from_secs(5);

/// How to reach a database. It shows as a URL without the password.
#[derive(Clone)]
pub struct Database(Box<Config>);

impl FromStr for Database {
    type Err = PostgresError;

    fn from_str(url: &str) -> Result<Self, PostgresError> {
        let mut config: Config = url.parse().map_err(PostgresError::Address)?;
        config.application_name("tidemark").keepalives_idle(2 * PATIENCE).tcp_user_timeout(6 * PATIENCE);
        Ok(Self(Box::new(config)))
    }
}

impl Database {
    pub async fn connect(&self) -> Result<Client, PostgresError> {
        let failed = |cause| PostgresError::Connect { address: self.to_string(), cause };
        let connected =
            tokio::time::timeout(PATIENCE, self.0.connect(NoTls)).await.map_err(|_| failed("no answer".into()))?;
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
        let host = match self.0.get_hosts().first() {
            Some(Host::Tcp(host)) if host.contains(':') => format!("[{host}]"),
            Some(Host::Tcp(host)) => host.clone(),
            Some(Host::Unix(folder)) => folder.to_string_lossy().replace('/', "%2F"),
            None => String::new(),
        };
        let user = self.0.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let port = self.0.get_ports().first().unwrap_or(&5432);
        write!(f, "postgresql://{user}{host}:{port}/{}", self.0.get_dbname().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_never_shown() {
        for url in ["postgres://me:hunter2@db/sales", "host=db user=me password=hunter2 dbname=sales"] {
            assert_eq!(url.parse::<Database>().unwrap().to_string(), "postgresql://me@db:5432/sales");
        }
    }
}
