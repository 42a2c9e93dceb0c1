//! Compares a table's folder with its log, and its log with the catalog, and gives a verdict on each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use tidemark_catalog::tables;
use tidemark_delta::{Damage, Size};
use tidemark_postgres::Client;
use tidemark_schema::Table;
use tidemark_workers::Failure;

use crate::live::{NO_POSTGRES, POLL_INTERVAL};
use crate::report::Differences;
use crate::{Audit, Live, Verdict};

impl Audit<'_> {
    pub(crate) fn check_folder(&self, table: &Table) -> Result<Verdict, Failure> {
        let mut log = self.log(table)?;
        let Damage { missing, strays } = self.runtime.block_on(log.inspect())?;
        let mut differences = Differences::default();
        for file in &missing {
            differences.add(format_args!("{} is missing or has another size", file.path));
        }
        for path in &strays {
            differences.add(format_args!("{path} is in the folder but not in the log"));
        }
        Ok(differences.verdict(format_args!("files: {}", log.files().count())))
    }

    /// Compares the catalog with the version of the log that the catalog says it describes.
    pub(crate) fn check_catalog(&self, live: &Live<'_>, table: &Table) -> Result<Verdict, Failure> {
        let Some(client) = live.postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
        let (version, recorded) = self.await_catalog(live, client, table, self.log(table)?.version())?;
        let log = self.runtime.block_on(self.lake.log_at(table, Some(version)))?.ok_or("the table is gone")?;
        let mut unrecorded: BTreeSet<_> = log.files().map(|file| &file.partition).collect();
        let partitions = unrecorded.len();
        let mut differences = Differences::default();
        for (value, catalog) in &recorded {
            unrecorded.remove(value);
            let [catalog, lake] =
                [*catalog, log.size_of(value)].map(|Size { files, rows, bytes }| (files, rows, bytes));
            if catalog != lake {
                differences.add(format_args!(
                    "{value}: files, rows and bytes are {catalog:?} in the catalog, {lake:?} in the log"
                ));
            }
        }
        for value in &unrecorded {
            differences.add(format_args!("{value} is not in the catalog"));
        }
        Ok(differences.verdict(format_args!("partitions: {partitions}")))
    }

    /// Waits until the catalog has reached version `wanted`, and returns the version and the partitions that it has.
    pub(crate) fn await_catalog(
        &self,
        live: &Live<'_>,
        client: &Client,
        table: &Table,
        wanted: u64,
    ) -> Result<(u64, BTreeMap<String, Size>), Failure> {
        let started = Instant::now();
        loop {
            match self.runtime.block_on(tables::recorded(client, table))? {
                Some(recorded @ (version, _)) if version >= wanted => return Ok(recorded),
                _ if started.elapsed() > live.stall_timeout => {
                    return Err(
                        format!("the catalog has not reached version {wanted}; is the registrar running?").into()
                    );
                }
                _ => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }
}
