//! Checks whether a server can be used at all: its version, and that no pooler shares its sessions between clients.
//! These checks come before any other statement. They use the simple query protocol, because a prepared statement would
//! stay behind in a session that a pooler may hand to another client.

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::PostgresError;

/// Postgres 15 is needed for `UNIQUE NULLS NOT DISTINCT`.
const MIN_VERSION: u32 = 150_000;
/// How often the sessions are compared. A busy pooler can look like a direct connection by chance, but not this often.
const PROBES: usize = 5;

/// `one` and `other` are two connections to the same `address`.
pub(crate) async fn check(one: &Client, other: &Client, address: String) -> Result<(), PostgresError> {
    if shares_sessions(one, other).await? {
        return Err(PostgresError::SharedSessions(address));
    }
    let number = query_value(one, "SHOW server_version_num").await?;
    if number.parse().is_ok_and(|number: u32| number < MIN_VERSION) {
        return Err(PostgresError::TooOld { address, version: query_value(one, "SHOW server_version").await? });
    }
    Ok(())
}

/// Whether a pooler shares server sessions between connections.
///
/// There are two kinds to catch. One reuses the session last freed, so `other` gets the session that `one` had. The
/// other hands sessions out in turn, so `one` gets a different session the next time. For that kind, `one` asks twice
/// in a row at first: with two sessions and strictly alternating questions, each connection would always get the same.
async fn shares_sessions(one: &Client, other: &Client) -> Result<bool, PostgresError> {
    // Identifies a session. The start time is in it because two servers behind one name can use the same process id.
    const SESSION: &str = "SELECT pg_backend_pid() || ' ' || pg_postmaster_start_time()";
    let first = query_value(one, SESSION).await?;
    for _ in 0..PROBES {
        let has_moved = query_value(one, SESSION).await? != first;
        if has_moved || query_value(other, SESSION).await? == first {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns the first cell of a query's result, or an empty text if there is none.
async fn query_value(client: &Client, sql: &str) -> Result<String, PostgresError> {
    let first_cell = |message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    };
    Ok(client.simple_query(sql).await?.into_iter().find_map(first_cell).unwrap_or_default())
}
