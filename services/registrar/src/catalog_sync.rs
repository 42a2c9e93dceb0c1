//! Reads the lake's Delta logs, and keeps the catalog's `tables` and `partitions` equal to them.

use std::sync::Arc;
use std::time::Duration;

use tidemark_catalog::tables;
use tidemark_catalog::tables::TableState;
use tidemark_config::Product;
use tidemark_delta::{Log, Size};
use tidemark_postgres::{Client, drops};
use tidemark_schema::Drops;
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Failure, Worker};

use crate::PipelineContext;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LEADER_TIMEOUT: Duration = Duration::from_secs(15);

/// One table's rows in the catalog.
struct CatalogEntry<'a> {
    context: &'a PipelineContext,
    product: &'a Product,
    /// `None` until the table exists.
    log: Option<Log>,
    /// The version of the log that the catalog has, and the drops that have been applied. `None` before the first
    /// update.
    recorded: Option<(u64, Arc<Drops>)>,
    /// The table's partitions, files, rows and bytes.
    gauges: Gauges<4>,
}

pub(crate) fn run(context: &PipelineContext, worker: &Worker) -> Result<(), Failure> {
    let mut entries: Vec<_> = context.products.iter().map(|product| CatalogEntry::new(context, product)).collect();
    context.run_as_leader("catalog", LEADER_TIMEOUT, worker, |client| {
        // One unreadable table must not keep the others out of date.
        let outcomes: Vec<_> = entries.iter_mut().map(|entry| worker.block_on(entry.update(client))).collect();
        outcomes.into_iter().collect::<Result<(), _>>()?;
        worker.ready();
        Ok(POLL_INTERVAL)
    })
}

impl<'a> CatalogEntry<'a> {
    fn new(context: &'a PipelineContext, product: &'a Product) -> Self {
        let gauges = [&*metrics::LAKE_PARTITIONS, &metrics::LAKE_FILES, &metrics::LAKE_ROWS, &metrics::LAKE_SIZE];
        let gauges = Gauges::new(gauges, &[&product.table.namespace, &product.table.name]);
        Self { context, product, log: None, recorded: None, gauges }
    }

    /// The first call compares every partition. Later calls read only new commits, and write only what those touch.
    async fn update(&mut self, client: &mut Client) -> Result<(), Failure> {
        let registrar = &self.context.registrar;
        let table = &self.product.table;
        let Some(log) = registrar.lake.open_or_refresh(table, &mut self.log).await? else { return Ok(()) };
        let mut changed = log.take_changed();
        let drops = Arc::clone(log.drops());
        let applied_drops = match &self.recorded {
            Some((version, _)) if *version == log.version() && changed.is_empty() => return Ok(()),
            Some((_, applied_drops)) => Arc::clone(applied_drops),
            None => {
                // The catalog may have partitions that the lake has lost meanwhile, so these are compared too.
                changed.extend(tables::recorded(client, table).await?.unwrap_or_default().1.into_keys());
                Arc::new(drops::applied(client, table).await?)
            }
        };
        // Drops are applied first, so that a partition shows as deleted only once its rows are gone everywhere.
        if applied_drops != drops {
            self.context.drop_applier().apply(client, table).await?;
            changed.extend(drops.since(&applied_drops).map(|(partition, _)| partition.clone()));
        }
        let managed = self.context.tables.iter().find(|managed| managed.table.name == table.name);
        let stream = managed.map(|managed| &*managed.stream.table.name);
        let topic = stream.is_some().then(|| registrar.cluster.name(&table.topic.name));
        let path = &registrar.lake.address(table);
        let state = TableState { product: self.product, stream, topic: topic.as_deref(), path, log };
        tables::record(client, &state, &changed).await?;
        self.recorded = Some((log.version(), drops));
        let Size { files, rows, bytes } = log.size();
        self.gauges.set([log.partitions().len() as i64, files, rows, bytes].map(|total| Some(total as f64)));
        Ok(())
    }
}
