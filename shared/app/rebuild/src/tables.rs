//! Takes an append-only table (a stream, its rejects, late rows, or the loads) and repairs it in the lake and Postgres.

use std::ops::Range;
use std::sync::Arc;

use tidemark_connector::Rows;
use tidemark_delta::{AppTransaction, Commit, Damage, LakeError, Writer};
use tidemark_postgres::{Client, Offsets, PostgresError, drops, table};
use tidemark_schema::{Position, Table, TableKind, TopicIdentity};
use tidemark_workers::Failure;

use crate::Rebuild;

/// A table's topic as it is now.
pub(crate) struct SourceTopic {
    /// The topic's name, with the deployment's prefix.
    pub name: String,
    pub id: TopicIdentity,
    /// The offsets that each partition holds.
    pub extents: Vec<Range<i64>>,
}

/// A lake table, and what is wrong with it.
pub(crate) struct InspectedTable {
    pub writer: Writer,
    /// The topic that feeds the table.
    pub source: SourceTopic,
    /// How far the table has been fed in each partition of that topic.
    pub positions: Vec<Position>,
    /// A file that cannot be read counts as missing.
    pub damage: Damage,
}

impl SourceTopic {
    /// Whether `position` was reached in this very topic, and not in an earlier one of its name.
    fn continues_position(&self, position: Position, extent: &Range<i64>) -> bool {
        position.is_in(self.id) && position.offset <= extent.end
    }

    /// Returns the nearest positions from which reading can go on.
    pub fn resumable(&self, stored: &[Position]) -> Vec<Position> {
        let resume = |(&position, extent): (_, &Range<_>)| match self.continues_position(position, extent) {
            true => Position::new(position.offset.max(extent.start), self.id),
            false => Position::new(extent.start, self.id),
        };
        stored.iter().zip(&self.extents).map(resume).collect()
    }

    fn continues_positions(&self, stored: &[Position]) -> bool {
        stored.iter().zip(&self.extents).all(|(&position, extent)| self.continues_position(position, extent))
    }

    /// Whether messages after the stored positions are gone.
    fn has_gap(&self, stored: &[Position]) -> bool {
        !self.continues_positions(stored)
            || stored.iter().zip(&self.extents).any(|(position, extent)| position.offset < extent.start)
    }

    pub fn ends(&self) -> Vec<Position> {
        self.extents.iter().map(|extent| Position::new(extent.end, self.id)).collect()
    }
}

impl InspectedTable {
    /// Describes what the table lacks and its writer will not get from the topic.
    pub fn loss(&self, table: &Table) -> Option<String> {
        match self.damage.missing.first() {
            Some(file) => {
                Some(format!("{table} has lost {} file(s), such as {}", self.damage.missing.len(), file.path))
            }
            None if self.source.has_gap(&self.positions) && !table.sinks.lake => {
                Some(format!("messages have left {}, and {table} has `lake: false`", self.source.name))
            }
            None if self.source.has_gap(&self.positions) => {
                Some(format!("messages left {} before they reached {table}", self.source.name))
            }
            None => None,
        }
    }

    /// Whether the topic still has every message from its first on, so that the table can be filled again from it.
    pub fn can_be_refilled(&self) -> bool {
        self.source.continues_positions(&self.positions) && self.source.extents.iter().all(|extent| extent.start == 0)
    }
}

impl Rebuild<'_> {
    pub(crate) fn source(&self, table: &Table) -> Result<SourceTopic, Failure> {
        let topic = &table.topic;
        Ok(SourceTopic {
            name: self.cluster.name(&topic.name),
            id: self.cluster.identify(topic)?,
            extents: self.cluster.extents(&topic.name)?,
        })
    }

    /// Opens the lake table, and reads every file to find those that are damaged.
    pub(crate) fn inspect_table(&self, table: &Arc<Table>) -> Result<InspectedTable, Failure> {
        let mut writer = self.runtime.block_on(self.lake_of(table)?.writer(table))?;
        let mut damage = self.runtime.block_on(writer.log_mut().inspect())?;
        let files: Vec<_> = writer.log().files().filter(|file| !damage.missing.contains(file)).cloned().collect();
        for file in files {
            match self
                .runtime
                .block_on(writer.reader().batches(&file))
                .and_then(|mut batches| batches.try_for_each(|rows| rows.map(drop)))
            {
                Err(LakeError::Unreadable { .. }) => damage.missing.push(file),
                other => other?,
            }
        }
        let source = self.source(table)?;
        let positions = self.runtime.block_on(writer.log_mut().positions(&source.name, table.topic.partitions))?;
        if table.kind == TableKind::Stream && !source.continues_positions(&positions) {
            return Err(format!(
                "the offsets in {table} are of another topic than today's {}, and the two cannot be joined. Start afresh \
                 with another --data folder, --topic-prefix and database; this lake stays readable",
                source.name
            )
            .into());
        }
        Ok(InspectedTable { writer, source, positions, damage })
    }

    /// Repairs a table that is not a window's, and says what was done.
    pub(crate) fn rebuild_table(&mut self, table: &Arc<Table>) -> Result<Vec<String>, Failure> {
        if table.kind == TableKind::Loads {
            return self.skip_gap_in_postgres(table);
        }
        let mut inspected = self.inspect_table(table)?;
        if !table.sinks.lake {
            return self.repair_without_lake(table, &mut inspected);
        }
        // A loss is permanent unless the topic can refill the table. Under a primary key it always is: a compacted
        // topic gives back the newest row of each key, and perhaps not the older ones.
        let loss = inspected.loss(table).filter(|_| !inspected.can_be_refilled() || table.has_primary_key);
        let was_incomplete = self.runtime.block_on(inspected.writer.log_mut().is_incomplete())?;
        match &loss {
            Some(loss) => self.accept_loss(loss)?,
            None if was_incomplete && table.sinks.postgres => {
                self.accept_loss(&format!("{table} has lost rows before"))?
            }
            None => {}
        }
        let mut done = self.repair(table, &mut inspected, loss.is_some())?;
        if table.sinks.postgres {
            done.push(self.refill_postgres(table, &mut inspected)?);
        }
        Ok(done)
    }

    /// Repairs a table with `lake: false`: only Postgres needs repair, and only the topic can supply the rows.
    fn repair_without_lake(&mut self, table: &Table, inspected: &mut InspectedTable) -> Result<Vec<String>, Failure> {
        if !table.sinks.postgres {
            return Err(
                format!("{table} has `lake: false` and no Postgres table, so there is nothing to rebuild").into()
            );
        }
        if inspected.can_be_refilled() {
            self.refill_postgres(table, inspected)?;
            return Ok(vec![format!("{table}: Postgres emptied; the sink refills it from the topic")]);
        }
        self.accept_loss(&inspected.loss(table).unwrap_or_default())?;
        let client = self.postgres.as_ref().ok_or("there is no Postgres")?;
        let source = &inspected.source;
        let offsets = Offsets { table, topic: source.name.clone() };
        self.runtime.block_on(offsets.reset(client, &source.resumable(&self.postgres_positions(&offsets, client)?)))?;
        Ok(vec![format!("{table}: Postgres keeps its rows, and the sink goes on with what the topic still has")])
    }

    fn postgres_positions(&self, offsets: &Offsets<'_>, client: &Client) -> Result<Vec<Position>, Failure> {
        let stored = |partition| Ok(self.runtime.block_on(offsets.get(client, partition))?.unwrap_or_default());
        (0..offsets.table.topic.partitions).map(stored).collect()
    }

    /// Makes a lake table readable and its writer able to go on. `is_permanent` records that rows stay missing.
    pub(crate) fn repair(
        &self,
        table: &Table,
        inspected: &mut InspectedTable,
        is_permanent: bool,
    ) -> Result<Vec<String>, Failure> {
        let loss = inspected.loss(table);
        let can_be_refilled = inspected.can_be_refilled();
        let InspectedTable { writer, source, damage, .. } = inspected;
        self.runtime.block_on(writer.set_aside(&damage.strays))?;
        let mut done: Vec<_> = damage.strays.iter().map(|path| format!("{table}: moved {path} to _replaced")).collect();
        let Some(loss) = loss else {
            done.push(format!("{table}: the lake has all its files"));
            return Ok(done);
        };
        // The inspection may have taken a while, during which the table's writer has gone on.
        self.runtime.block_on(writer.log_mut().refresh())?;
        let stored = self.runtime.block_on(writer.log_mut().positions(&source.name, table.topic.partitions))?;
        let (remove, resume, outcome) = if can_be_refilled {
            let starts = vec![Position::new(0, source.id); stored.len()];
            (
                writer.log().files().cloned().collect(),
                starts,
                "the processor refills it from the topic, so keep one running until `tidemark audit` passes",
            )
        } else {
            (damage.missing.clone(), self.source(table)?.resumable(&stored), "it goes on without them")
        };
        // The commit happens only if the table's writer is still at `stored`. Otherwise the rows that it has added
        // since would come twice.
        let moves =
            (0..).zip(stored.iter().zip(resume)).map(|(partition, (from, to))| (partition, Some(from.offset), to));
        let mut app_transactions = AppTransaction::positions(&source.name, moves);
        app_transactions.extend(is_permanent.then(AppTransaction::incomplete));
        let commit = Commit { remove, app_transactions, ..Commit::default() };
        self.runtime.block_on(writer.commit(&commit)).map_err(|error| format!("{error}; try again"))?;
        done.push(format!("{loss}; {outcome}"));
        Ok(done)
    }

    /// Refills Postgres from the lake. The rows and the offsets come from one version of the log, in one transaction.
    fn refill_postgres(&mut self, table: &Table, inspected: &mut InspectedTable) -> Result<String, Failure> {
        let client = self.postgres.as_mut().ok_or("there is no Postgres")?;
        let InspectedTable { writer, source, .. } = inspected;
        self.runtime.block_on(async {
            // A drop that we have not seen yet is applied after this, and not undone by it.
            let transaction = drops::begin(client, table).await?;
            writer.log_mut().refresh().await?;
            let positions = writer.log_mut().positions(&source.name, table.topic.partitions).await?;
            Offsets { table, topic: source.name.clone() }.reset(&transaction, &positions).await?;
            table::empty(&transaction, table).await?;
            let mut offered = 0;
            let mut refused = 0;
            for file in writer.log().files().cloned().collect::<Vec<_>>() {
                // The offsets of a `Rows` only name refused rows, which were recorded when the sink first met them.
                let rows =
                    |batch: arrow::array::RecordBatch| Rows { offsets: vec![0; batch.num_rows()], batch, partition: 0 };
                for batch in writer.reader().batches(&file).await? {
                    refused += table::store_or_refuse(&transaction, table, vec![rows(batch?)]).await?.len();
                }
                offered += file.rows;
            }
            transaction.commit().await.map_err(PostgresError::from)?;
            Ok(format!(
                "{table}: Postgres refilled from the lake; rows: {}, refused: {refused}",
                offered - refused as i64
            ))
        })
    }

    /// Repairs the table of loads, which is only in Postgres, by having its topic read again.
    fn skip_gap_in_postgres(&self, table: &Table) -> Result<Vec<String>, Failure> {
        let client = self.postgres.as_ref().ok_or("there is no Postgres")?;
        let source = self.source(table)?;
        let offsets = Offsets { table, topic: source.name.clone() };
        if source.has_gap(&self.postgres_positions(&offsets, client)?) {
            self.accept_loss(&format!("messages left {} before they reached {table}", source.name))?;
        }
        // Reading a load again changes nothing, so all that the topic still has is read again.
        let starts: Vec<_> = source.extents.iter().map(|extent| Position::new(extent.start, source.id)).collect();
        self.runtime.block_on(offsets.reset(client, &starts))?;
        Ok(vec![format!("{table}: the registrar reads {} again from its start", source.name)])
    }
}
