use std::collections::BTreeSet;

use tidemark_lake::{Lake, Log};
use tidemark_pipeline::Table;
use tidemark_postgres::Client;
use tidemark_postgres::catalog::{self, PartitionState, TableState, Totals};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::Failure;

/// One table's rows in the catalog.
pub struct Entry<'a> {
    table: &'a Table,
    topic: &'a str,
    lake: &'a Lake,
    /// As far as the catalog has it. `None` until the table exists.
    log: Option<Log>,
    gauges: Gauges<4>,
}

impl<'a> Entry<'a> {
    pub fn new(table: &'a Table, topic: &'a str, lake: &'a Lake) -> Self {
        let gauges = [&*metrics::LAKE_PARTITIONS, &metrics::LAKE_FILES, &metrics::LAKE_ROWS, &metrics::LAKE_SIZE];
        Self { table, topic, lake, log: None, gauges: Gauges::new(gauges, &[&table.namespace, &table.name]) }
    }

    /// The first time, compares every partition. After that it reads only new commits, and writes only what they touch.
    pub async fn update(&mut self, client: &mut Client) -> Result<(), Failure> {
        let (log, changed) = if let Some(log) = &mut self.log {
            let recorded = log.version();
            let changed = log.refresh().await?;
            if log.version() == recorded {
                return Ok(());
            }
            (log, changed)
        } else {
            let Some(log) = self.lake.log(self.table).await? else { return Ok(()) };
            let mut all: BTreeSet<_> = log.files().map(|file| file.partition.clone()).collect();
            let recorded = catalog::recorded(client, self.table).await?.unwrap_or_default().1;
            all.extend(recorded.into_iter().map(|partition| partition.value));
            (self.log.insert(log), all)
        };
        let state = TableState {
            table: self.table,
            topic: self.topic.to_owned(),
            path: self.lake.folder(self.table).display().to_string(),
            version: log.version(),
            partitions: changed.into_iter().map(|value| partition(log, value)).collect(),
        };
        let Totals { partitions, files, rows, bytes } = catalog::record(client, &state).await?;
        self.gauges.set([partitions, files, rows, bytes].map(|total| Some(total as f64)));
        Ok(())
    }
}

fn partition(log: &Log, value: String) -> PartitionState {
    let (files, rows, bytes) = log.size_of(&value);
    PartitionState { value, files, rows, bytes }
}
