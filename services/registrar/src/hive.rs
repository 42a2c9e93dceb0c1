//! Keeping a Hive metastore's tables and partitions equal to the lake's.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tidemark_catalog::external::{External, Metastore, MetastoreAddress};
use tidemark_delta::Log;
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Failure, Worker};

use crate::Charge;

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// In case somebody has changed the metastore by hand.
const COMPARE_EVERY: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(300);

struct Mirror<'a> {
    external: External<'a>,
    log: Option<Log>,
    /// The partitions that the metastore has, and when it was last asked.
    registered: Option<(BTreeSet<String>, Instant)>,
}

pub(crate) fn keep(charge: &Charge, address: &MetastoreAddress, worker: &Worker) -> Result<(), Failure> {
    let (lake, up) = (&charge.registrar.lake, Gauges::new([&metrics::OUTLET_UP], &[&charge.pipeline, "hive"]));
    let external = charge.products.iter().map(|it| External {
        table: &it.table,
        address: lake.address(&it.table),
        prefers_log: false,
    });
    let mut mirrors: Vec<_> = external.map(|external| Mirror { external, log: None, registered: None }).collect();
    charge.lead("hive", PATIENCE, worker, |_| {
        // A connection is made only when there is something to say, and none is kept through a failure.
        let (mut metastore, mut troubles) = (None, Vec::new());
        for mirror in mirrors.iter_mut().take_while(|_| !worker.is_stopping()) {
            if let Err(cause) = mirror.update(charge, (&mut metastore, address), worker) {
                troubles
                    .push(format!("{} is not current in the metastore at {address}: {cause}", mirror.external.table));
                (mirror.log, mirror.registered) = (None, None);
                if metastore.take().is_none() {
                    break;
                }
            }
        }
        up.set([Some(if troubles.is_empty() { 1.0 } else { 0.0 })]);
        worker.show(&troubles);
        Ok(if troubles.is_empty() { LOOK_EVERY } else { 5 * LOOK_EVERY })
    })
}

impl Mirror<'_> {
    fn update(
        &mut self,
        charge: &Charge,
        (connection, address): (&mut Option<Metastore>, &MetastoreAddress),
        worker: &Worker,
    ) -> Result<(), Failure> {
        let Self { external, log, registered } = self;
        let Some(log) = worker.block_on(charge.registrar.lake.follow(external.table, log))? else { return Ok(()) };
        let has_folders = external.table.partitioning.is_some() && !external.needs_log();
        let mut changed = log.take_changed();
        registered.take_if(|(_, asked)| asked.elapsed() >= COMPARE_EVERY);
        let differs = |known: &BTreeSet<String>, it: &String| {
            has_folders && known.contains(it) != log.partitions().contains_key(it)
        };
        if registered.as_ref().is_some_and(|(known, _)| !changed.iter().any(|partition| differs(known, partition))) {
            return Ok(());
        }
        let metastore = match connection {
            Some(metastore) => metastore,
            None => connection.insert(Metastore::connect(address)?),
        };
        let (known, _) = match registered {
            Some(registered) => registered,
            None => {
                let known = metastore.register(external)?;
                changed.extend(known.iter().chain(log.partitions().keys()).cloned());
                registered.insert((known, Instant::now()))
            }
        };
        let (gone, new): (Vec<_>, Vec<_>) =
            changed.iter().filter(|it| differs(known, it)).partition(|it| known.contains(*it));
        metastore.add_partitions(external, &new)?;
        known.extend(new.into_iter().cloned());
        for partition in gone {
            metastore.drop_partition(external, partition)?;
            known.remove(partition);
        }
        Ok(())
    }
}
