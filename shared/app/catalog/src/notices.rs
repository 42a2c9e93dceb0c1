//! The notification outbox: takes digests of events, and gives the messages to send. However long a channel is
//! unreachable, it has at most two rows for each kind of event.
//!
//! A digest is posted in the transaction that records what it is about, so none is lost or made twice. It is removed
//! after it has been sent, so a crash in between sends it again, under the same id.
//!
//! A *digest* sums up events of one kind. One of the two rows collects new events. The other is *sealed*: it is being
//! sent, and no longer changes.

use std::time::Duration;

use serde_json::json;
use tidemark_config::{Event, Notify};
use tidemark_notify::{Digest, Message};
use tidemark_postgres::PostgresError;
use tokio_postgres::{Client, GenericClient};

/// One pipeline's part of `tidemark.notices`.
#[derive(Clone, Copy)]
pub struct Outbox<'a> {
    pub pipeline: &'a str,
    pub notify: &'a Notify,
}

/// A kind of event that has something to send.
pub struct PendingDigest {
    pub event: Event,
    /// The time since the first event.
    pub age: Duration,
    /// The time since the last event.
    pub quiet: Duration,
}

impl Outbox<'_> {
    /// Merges a digest into the unsealed row of each channel that subscribes to its event.
    pub async fn post(&self, client: &impl GenericClient, digest: &Digest) -> Result<(), PostgresError> {
        let sql = "INSERT INTO tidemark.notices AS stored (pipeline, channel, event, count, accepted, rejected, details)
                   VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (pipeline, channel, event, is_sealed) DO UPDATE
                   SET (count, accepted, rejected, last_at) = (stored.count + $4, stored.accepted + $5, stored.rejected + $6, clock_timestamp()),
                       details = jsonb_path_query_array(stored.details || $7, '$[0 to $last]', $8)";
        let Digest { event, count, accepted, rejected, details } = digest;
        if *count <= 0 {
            return Ok(());
        }
        let name = event.as_str();
        let details = json!(details);
        let limit = json!({"last": Digest::MAX_DETAILS - 1});
        for channel in self.notify.channels_for(*event) {
            client
                .execute(sql, &[&self.pipeline, &channel.name(), &name, count, accepted, rejected, &details, &limit])
                .await?;
        }
        Ok(())
    }

    /// Returns the kinds of event that a channel has yet to send, oldest first.
    pub async fn waiting(&self, client: &Client, channel: &str) -> Result<Vec<PendingDigest>, PostgresError> {
        let sql = "SELECT event, extract(epoch FROM now() - min(first_at))::float8, extract(epoch FROM now() - min(last_at))::float8
                   FROM tidemark.notices WHERE (pipeline, channel) = ($1, $2) GROUP BY 1 ORDER BY 2 DESC";
        let parse_row = |row: &tokio_postgres::Row| {
            let event = Event::ALL.into_iter().find(|event| event.as_str() == row.get::<_, &str>(0))?;
            let [age, quiet] = [1, 2].map(|index| Duration::try_from_secs_f64(row.get(index)).unwrap_or_default());
            Some(PendingDigest { event, age, quiet })
        };
        let rows = client.query(sql, &[&self.pipeline, &channel]).await?;
        Ok(rows.iter().filter_map(parse_row).collect())
    }

    /// Returns the message that is already being sent, or else seals the accumulated events into one. Later events
    /// accumulate in a new row.
    pub async fn seal(&self, client: &Client, channel: &str, event: Event) -> Result<Option<Message>, PostgresError> {
        let sql = "UPDATE tidemark.notices SET is_sealed = true WHERE id = (
                       SELECT id FROM tidemark.notices WHERE (pipeline, channel, event) = ($1, $2, $3) ORDER BY is_sealed DESC LIMIT 1
                   ) RETURNING to_jsonb(id), count, accepted, rejected, details";
        let Some(row) = client.query_opt(sql, &[&self.pipeline, &channel, &event.as_str()]).await? else {
            return Ok(None);
        };
        let details = serde_json::from_value(row.get(4))?;
        let digest = Digest { event, count: row.get(1), accepted: row.get(2), rejected: row.get(3), details };
        Ok(Some(Message { id: serde_json::from_value(row.get(0))?, pipeline: self.pipeline.to_owned(), digest }))
    }

    pub async fn remove(&self, client: &Client, sent: &Message) -> Result<(), PostgresError> {
        client.execute("DELETE FROM tidemark.notices WHERE id::text = $1", &[&sent.id.to_string()]).await?;
        Ok(())
    }
}
