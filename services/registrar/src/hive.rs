//! Keeps a Hive metastore's tables and partitions equal to the lake's.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tidemark_catalog::external::{ExternalTable, Metastore, MetastoreAddress};
use tidemark_delta::Log;
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Failure, Worker};

use crate::PipelineContext;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How often all partitions are compared, in case somebody has changed the metastore by hand.
const FULL_COMPARE_INTERVAL: Duration = Duration::from_secs(600);
const LEADER_TIMEOUT: Duration = Duration::from_secs(300);

/// One lake table's entry in the metastore.
struct Mirror<'a> {
    external: ExternalTable<'a>,
    /// `None` until the table exists, and after a failure.
    log: Option<Log>,
    /// The partitions that the metastore has, and when it was last asked for them. `None` makes the next update compare
    /// them all.
    registered: Option<(BTreeSet<String>, Instant)>,
}

pub(crate) fn run(context: &PipelineContext, address: &MetastoreAddress, worker: &Worker) -> Result<(), Failure> {
    let lake = &context.registrar.lake;
    let up = Gauges::new([&metrics::OUTLET_UP], &[&context.pipeline, "hive"]);
    let external = context.products.iter().map(|product| ExternalTable {
        table: &product.table,
        address: lake.address(&product.table),
        prefers_log: false,
    });
    let mut mirrors: Vec<_> = external.map(|external| Mirror { external, log: None, registered: None }).collect();
    context.run_as_leader("hive", LEADER_TIMEOUT, worker, |_| {
        // A connection is made only when there is something to change, and none is kept through a failure.
        let mut metastore = None;
        let mut warnings = Vec::new();
        for mirror in &mut mirrors {
            if worker.is_stopping() {
                break;
            }
            if let Err(cause) = mirror.update(context, &mut metastore, address, worker) {
                let table = mirror.external.table;
                warnings.push(format!("{table} is not current in the metastore at {address}: {cause}"));
                // The changes that were taken from the log are lost, so the next pass compares everything.
                mirror.log = None;
                mirror.registered = None;
                // Without a connection, the metastore is most likely out of reach, and each further table would wait
                // for it too.
                if metastore.take().is_none() {
                    break;
                }
            }
        }
        up.set([Some(if warnings.is_empty() { 1.0 } else { 0.0 })]);
        worker.show(&warnings);
        Ok(if warnings.is_empty() { POLL_INTERVAL } else { 5 * POLL_INTERVAL })
    })
}

impl Mirror<'_> {
    fn update(
        &mut self,
        context: &PipelineContext,
        connection: &mut Option<Metastore>,
        address: &MetastoreAddress,
        worker: &Worker,
    ) -> Result<(), Failure> {
        let Self { external, log, registered } = self;
        let Some(log) = worker.block_on(context.registrar.lake.open_or_refresh(external.table, log))? else {
            return Ok(());
        };
        // A table that engines must read through its Delta log has no partitions in the metastore.
        let has_folders = external.table.partitioning.is_some() && !external.needs_log();
        let mut changed = log.take_changed();
        registered.take_if(|(_, compared_at)| compared_at.elapsed() >= FULL_COMPARE_INTERVAL);
        let differs = |in_metastore: &BTreeSet<String>, partition: &String| {
            has_folders && in_metastore.contains(partition) != log.partitions().contains_key(partition)
        };
        if let Some((in_metastore, _)) = registered.as_ref()
            && !changed.iter().any(|partition| differs(in_metastore, partition))
        {
            return Ok(());
        }
        let metastore = match connection {
            Some(metastore) => metastore,
            None => connection.insert(Metastore::connect(address)?),
        };
        let (in_metastore, _) = match registered {
            Some(registered) => registered,
            None => {
                let in_metastore = metastore.register(external)?;
                changed.extend(in_metastore.iter().chain(log.partitions().keys()).cloned());
                registered.insert((in_metastore, Instant::now()))
            }
        };
        let (gone, new): (Vec<_>, Vec<_>) = changed
            .iter()
            .filter(|partition| differs(in_metastore, partition))
            .partition(|partition| in_metastore.contains(*partition));
        metastore.add_partitions(external, &new)?;
        in_metastore.extend(new.into_iter().cloned());
        for partition in gone {
            metastore.drop_partition(external, partition)?;
            in_metastore.remove(partition);
        }
        Ok(())
    }
}
