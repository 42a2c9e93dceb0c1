//! Drops and reopens partitions of a lake table. The Delta commit is the commit point. Postgres and the catalog are
//! updated afterwards, and if that is interrupted, the registrar finishes it.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tidemark_catalog::notices::Outbox;
use tidemark_catalog::runs::Job;
use tidemark_config::Pipeline;
use tidemark_delta::{Lake, Removal, Size, Writer};
use tidemark_kafka::{Cluster, Subscription};
use tidemark_plan::ManagedTable;
use tidemark_postgres::bookkeeping;
use tidemark_registrar::DropApplier;
use tidemark_schema::TableKind;
use tidemark_types::{Timestamp, counted, nearest};
use tokio::runtime::Handle;

use crate::cli::PartitionArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::{deployment, instance, run};

/// The partitions that the command names, with their table and its servers.
pub(super) struct SelectedPartitions<'a> {
    args: &'a PartitionArgs,
    runtime: &'a Handle,
    data: DataFolder,
    lake: Lake,
    pipeline: Pipeline,
    managed: ManagedTable,
    /// The partition values, without the `COLUMN=` that a user may put before them.
    values: Vec<String>,
    /// `None` in a folder of `run`, and if no process is running and `--kafka` names no brokers.
    cluster: Option<Cluster>,
}

impl<'a> SelectedPartitions<'a> {
    pub fn open(args: &'a PartitionArgs, runtime: &'a Handle) -> Result<Self> {
        let data = DataFolder::open(&args.location.data.path)?;
        let (pipeline, product) = deployment::lake_table(&args.table, &args.location)?;
        let managed = pipeline.managed_tables().find(|managed| managed.table.name == product.table.name);
        let (managed, partitioning) = managed
            .zip(product.table.partitioning.as_ref())
            .with_context(|| format!("{} has no partitions", args.table))?;
        let prefix = format!("{}=", partitioning.name);
        let bare = |value: &String| value.strip_prefix(&prefix).unwrap_or(value).trim_end_matches('/').to_owned();
        let mut values: Vec<_> = args.values.iter().map(bare).collect();
        values.sort();
        values.dedup();
        let is_served = data.owner() == Owner::Services
            && (args.kafka.brokers.is_some() || !instance::running(&data.path).is_empty());
        let cluster = if is_served { Some(deployment::cluster(&args.kafka, &data.path)?) } else { None };
        Ok(Self { args, runtime, lake: data.lake()?, data, pipeline, managed, values, cluster })
    }

    pub fn drop(&self, is_dry_run: bool, wait: Duration) -> Result<()> {
        let table = &self.managed.table;
        let started = Timestamp::now();
        let _lock = run::lock_if_owner(&self.data)?;
        self.await_lake_writer(wait)?;
        let mut writer = self.writer()?;
        let log = writer.log();
        let (present, absent): (Vec<_>, Vec<_>) =
            self.values.iter().partition(|value| log.partitions().contains_key(*value));
        let mut lines = Vec::new();
        for value in absent {
            let hint = || nearest(value, log.partitions().keys().rev().take(20).map(String::as_str));
            let was_dropped = log.drops().partitions.contains_key(value) || log.drops().has_expired(value);
            ensure!(was_dropped, "{table} has no partition `{value}`, so nothing was dropped; {}", hint());
            lines.push(format!("{table} {value}: already dropped"));
        }
        let sizes = match is_dry_run {
            true => present.into_iter().map(|value| (value.clone(), log.size_of(value))).collect(),
            false => self.remove(&mut writer, present)?,
        };
        let verb = if is_dry_run { "would drop" } else { "dropped" };
        let places = if self.has_postgres() { " and Postgres" } else { "" };
        for (value, Size { files, rows, .. }) in &sizes {
            lines.push(format!(
                "{table} {value}: {verb} {} in {} from the lake{places}",
                counted(*rows, "row"),
                counted(*files, "file")
            ));
        }
        if !is_dry_run && self.data.owner() == Owner::Run {
            let jobs =
                sizes.iter().map(|(value, size)| Job::done("drop", &table.name, value.clone(), started, size.rows));
            self.runtime.block_on(run::record(
                &self.lake,
                &self.pipeline.loads,
                &self.pipeline.name,
                jobs.collect(),
            ))?;
        } else if !is_dry_run {
            lines.extend(self.propagate()?);
        }
        lines.extend(self.consequences());
        Ok(writeln!(std::io::stdout(), "{}", lines.join("\n"))?)
    }

    pub fn reopen(&self) -> Result<()> {
        let table = &self.managed.table;
        let Some(window) = &self.managed.window else {
            bail!("new rows go into a dropped partition of {table} as it is")
        };
        let _lock = run::lock_if_owner(&self.data)?;
        let mut writer = self.writer()?;
        if let Some(value) = self.values.iter().find(|value| !writer.log().drops().partitions.contains_key(*value)) {
            bail!("{table} has no dropped partition `{value}`; `tidemark partitions list {table}` shows them");
        }
        self.runtime.block_on(writer.reopen(&self.managed, &self.values))?;
        let mut lines = Vec::new();
        if self.data.owner() == Owner::Services {
            lines.extend(self.propagate()?);
        }
        lines.push(format!(
            "{table} takes rows for {} again. `tidemark rebuild {}` brings the old ones back.",
            self.values.join(", "),
            window.table
        ));
        Ok(writeln!(std::io::stdout(), "{}", lines.join("\n"))?)
    }

    /// Waits for the lake writer, so that every row that has been acknowledged by now is dropped too.
    fn await_lake_writer(&self, wait: Duration) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let table = &self.managed.table;
        // A window's results are dropped by their window's time, even if they reach the lake later, so there is nothing
        // to wait for. Waiting could also block the drop: the writer reads the files that it rewrites, so it is stuck
        // for as long as a damaged one is there.
        if self.managed.window.is_some() {
            return Ok(());
        }
        let caught_up = cluster.await_consumer(&Subscription::lake(table), &cluster.extents(&table.topic.name)?, wait);
        caught_up.context("nothing was dropped, because the lake does not have all the rows yet")
    }

    fn writer(&self) -> Result<Writer> {
        let table = &self.managed.table;
        let writer = self.runtime.block_on(self.lake.maintenance_writer(table))?;
        writer.with_context(|| format!("the lake does not have {table} as the pipeline file describes it yet"))
    }

    /// Commits the drop in the lake, and returns the size of each dropped partition. The commit records the offsets
    /// that the table has reached in its topic, so that whoever reads the topic later leaves the dropped rows out. That
    /// takes the topic's full name, with the deployment's prefix.
    fn remove(&self, writer: &mut Writer, values: Vec<&String>) -> Result<BTreeMap<String, Size>> {
        let name = &self.managed.table.topic.name;
        let topic = match &self.cluster {
            _ if self.data.owner() == Owner::Run => None,
            Some(cluster) => Some(cluster.name(name)),
            None => Some(format!("{}{name}", deployment::topic_prefix(&self.args.kafka, &self.data.path))),
        };
        let removals: Vec<_> =
            values.into_iter().map(|value| Removal { partition: value.clone(), vanished: None }).collect();
        let sizes = self.runtime.block_on(writer.drop_partitions(&self.managed, topic.as_deref(), &removals))?;
        tidemark_failpoint::hit("drop.after-lake");
        Ok(sizes)
    }

    /// Applies the change to Postgres and the catalog. Returns a line for the user if that is left to the registrar.
    fn propagate(&self) -> Result<Option<String>> {
        let unfinished = "the lake has been changed, and the registrar will do the rest";
        let client =
            self.runtime.block_on(deployment::postgres(&self.args.postgres, &self.data.path)).context(unfinished)?;
        let Some((cluster, mut client)) = self.cluster.as_ref().zip(client) else {
            return Ok(Some("Postgres and the catalog follow as soon as a registrar runs.".to_owned()));
        };
        let drop_applier = DropApplier {
            cluster,
            lake: &self.lake,
            outbox: Outbox { pipeline: &self.pipeline.name, notify: &self.pipeline.notify },
        };
        self.runtime.block_on(bookkeeping::prepare(&mut client)).context(unfinished)?;
        self.runtime
            .block_on(drop_applier.apply(&mut client, &self.managed.table))
            .map_err(|cause| anyhow!(cause))
            .context(unfinished)?;
        Ok(None)
    }

    fn has_postgres(&self) -> bool {
        self.managed.table.sinks.postgres && self.data.owner() == Owner::Services
    }

    /// Lines that tell the user what outlasts the drop.
    fn consequences(&self) -> Vec<String> {
        let table = &self.managed.table;
        let mut lines = Vec::new();
        for window in &self.pipeline.windows {
            if table.kind == TableKind::Stream && window.stream.table.name == table.name {
                lines.push(format!(
                    "{0} keeps what it has counted of them, until `tidemark rebuild {0}`.",
                    window.table
                ));
            }
        }
        if let Some(history) = table.retention.history {
            lines.push(format!("The files stay for {history}, as the table's `history`."));
        }
        lines
    }
}
