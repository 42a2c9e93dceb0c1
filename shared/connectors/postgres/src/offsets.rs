//! Stores and reads how far each table has been fed from its topic, in `tidemark.offsets`.

use tidemark_connector::Advance;
use tidemark_schema::{Position, Table, TopicId};
use tokio_postgres::{GenericClient, Transaction};

use crate::PostgresError;

/// The offsets of one table in its topic.
pub struct Offsets<'a> {
    pub table: &'a Table,
    /// The topic's name, with the deployment's prefix.
    pub topic: String,
}

impl Offsets<'_> {
    /// Stores offset 0 for a partition that has no offset yet.
    pub(crate) async fn initialize(&self, client: &impl GenericClient, partition: i32) -> Result<(), PostgresError> {
        let sql = "INSERT INTO tidemark.offsets VALUES ($1, $2, $3, 0) ON CONFLICT DO NOTHING";
        client.execute(sql, &[&self.table.to_string(), &self.topic, &partition]).await?;
        Ok(())
    }

    /// Returns a partition's position. `None` if nothing is stored, or the table has been dropped since.
    pub async fn get(&self, client: &impl GenericClient, partition: i32) -> Result<Option<Position>, PostgresError> {
        let sql = "SELECT next_offset, topic_id FROM tidemark.offsets
                   WHERE (table_name, topic, partition) = ($1, $2, $3) AND to_regclass($4) IS NOT NULL";
        let row =
            client.query_opt(sql, &[&self.table.to_string(), &self.topic, &partition, &self.table.sql_name()]).await?;
        Ok(row.map(|row| Position { offset: row.get(0), topic_id: row.get::<_, Option<i64>>(1).map(TopicId) }))
    }

    /// Moves the offsets on. Fails unless each offset is still where its rows began.
    pub async fn advance(&self, transaction: &Transaction<'_>, advances: &[Advance]) -> Result<(), PostgresError> {
        let sql = "UPDATE tidemark.offsets SET (next_offset, topic_id) = ($5, $6)
                   WHERE (table_name, topic, partition, next_offset) = ($1, $2, $3, $4)";
        for Advance { partition, from, to } in advances {
            let table = self.table.to_string();
            let id = to.topic_id.map(|id| id.0);
            let updated = transaction.execute(sql, &[&table, &self.topic, partition, from, &to.offset, &id]).await?;
            if updated != 1 {
                return Err(PostgresError::Overtaken { topic: self.topic.clone(), partition: *partition });
            }
        }
        Ok(())
    }

    /// Sets every partition's position, whatever it was. A running sink notices, and goes on from there.
    pub async fn reset(&self, client: &impl GenericClient, positions: &[Position]) -> Result<(), PostgresError> {
        for (partition, position) in (0..).zip(positions) {
            self.set(client, partition, *position).await?;
        }
        Ok(())
    }

    pub async fn set(&self, client: &impl GenericClient, partition: i32, to: Position) -> Result<(), PostgresError> {
        let sql = "INSERT INTO tidemark.offsets VALUES ($1, $2, $3, $4, $5) ON CONFLICT (table_name, topic, partition)
                   DO UPDATE SET (next_offset, topic_id) = ($4, $5)";
        let table = self.table.to_string();
        let id = to.topic_id.map(|id| id.0);
        client.execute(sql, &[&table, &self.topic, &partition, &to.offset, &id]).await?;
        Ok(())
    }
}
