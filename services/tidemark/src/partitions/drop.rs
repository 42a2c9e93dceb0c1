//! Dropping partitions. The commit in the lake decides it; if the rest is cut short, the registrar finishes it.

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
use tidemark_registrar::Follower;
use tidemark_schema::TableKind;
use tidemark_types::{Timestamp, counted, nearest};
use tokio::runtime::Handle;

use crate::cli::PartitionArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::{deployment, instance, run};

pub(super) struct Target<'a> {
    args: &'a PartitionArgs,
    runtime: &'a Handle,
    data: DataFolder,
    lake: Lake,
    pipeline: Pipeline,
    managed: ManagedTable,
    /// Without the column's name, which a value may be given with.
    values: Vec<String>,
    /// `None` under `run`, and while nothing is running.
    cluster: Option<Cluster>,
}

impl<'a> Target<'a> {
    pub fn open(args: &'a PartitionArgs, runtime: &'a Handle) -> Result<Self> {
        let data = DataFolder::open(&args.place.data.path)?;
        let (pipeline, product) = deployment::lake_table(&args.table, &args.place)?;
        let managed = pipeline.managed_tables().find(|it| it.table.name == product.table.name);
        let (managed, folders) = managed
            .zip(product.table.partitioning.as_ref())
            .with_context(|| format!("{} has no partitions", args.table))?;
        let bare = |value: &String| {
            value.strip_prefix(&format!("{}=", folders.name)).unwrap_or(value).trim_end_matches('/').to_owned()
        };
        let mut values: Vec<_> = args.values.iter().map(bare).collect();
        values.sort();
        values.dedup();
        let is_served = data.owner() == Owner::Services
            && (args.kafka.brokers.is_some() || !instance::running(&data.path).is_empty());
        let cluster = is_served.then(|| deployment::cluster(&args.kafka, &data.path)).transpose()?;
        Ok(Self { args, runtime, lake: data.lake()?, data, pipeline, managed, values, cluster })
    }

    pub fn drop(&self, is_dry_run: bool, wait: Duration) -> Result<()> {
        let (table, started) = (&self.managed.table, Timestamp::now());
        let _lock = (self.data.owner() == Owner::Run).then(|| run::lock(&self.data)).transpose()?;
        self.catch_up(wait)?;
        let mut writer = self.writer()?;
        let log = writer.log();
        let (present, absent): (Vec<_>, Vec<_>) = self.values.iter().partition(|it| log.partitions().contains_key(*it));
        let mut lines = Vec::new();
        for value in absent {
            let known = || nearest(value, log.partitions().keys().rev().take(20).map(String::as_str));
            let was_dropped = log.drops().partitions.contains_key(value) || log.drops().has_expired(value);
            ensure!(was_dropped, "{table} has no partition `{value}`, so nothing was dropped; {}", known());
            lines.push(format!("{table} {value}: already dropped"));
        }
        let sizes = match is_dry_run {
            true => present.into_iter().map(|value| (value.clone(), log.size_of(value))).collect(),
            false => self.remove(&mut writer, present)?,
        };
        let (verb, places) =
            (if is_dry_run { "would drop" } else { "dropped" }, if self.has_postgres() { " and Postgres" } else { "" });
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
            lines.extend(self.follow()?);
        }
        lines.extend(self.consequences());
        Ok(writeln!(std::io::stdout(), "{}", lines.join("\n"))?)
    }

    pub fn reopen(&self) -> Result<()> {
        let table = &self.managed.table;
        let Some(window) = &self.managed.window else {
            bail!("new rows go into a dropped partition of {table} as it is")
        };
        let _lock = (self.data.owner() == Owner::Run).then(|| run::lock(&self.data)).transpose()?;
        let mut writer = self.writer()?;
        if let Some(value) = self.values.iter().find(|value| !writer.log().drops().partitions.contains_key(*value)) {
            bail!("{table} has no dropped partition `{value}`; `tidemark partitions list {table}` shows them");
        }
        self.runtime.block_on(writer.reopen(&self.managed, &self.values))?;
        let mut lines = if self.data.owner() == Owner::Services { Vec::from_iter(self.follow()?) } else { Vec::new() };
        lines.push(format!(
            "{table} takes rows for {} again. `tidemark rebuild {}` brings the old ones back.",
            self.values.join(", "),
            window.table
        ));
        Ok(writeln!(std::io::stdout(), "{}", lines.join("\n"))?)
    }

    /// So that what has been acknowledged by now goes too.
    fn catch_up(&self, wait: Duration) -> Result<()> {
        let (Some(cluster), table) = (&self.cluster, &self.managed.table) else { return Ok(()) };
        // What a window sends goes by its time whenever it comes, and its writer may be waiting for this very drop.
        if self.managed.window.is_some() {
            return Ok(());
        }
        let caught_up = cluster.await_consumer(&Subscription::lake(table), &cluster.extents(&table.topic.name)?, wait);
        caught_up.context("nothing was dropped, because the lake does not have all the rows yet")
    }

    fn writer(&self) -> Result<Writer> {
        let (table, writer) =
            (&self.managed.table, self.runtime.block_on(self.lake.maintenance_writer(&self.managed.table))?);
        writer.with_context(|| format!("the lake does not have {table} as the pipeline file describes it yet"))
    }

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

    /// Says so if it is left to the registrar.
    fn follow(&self) -> Result<Option<String>> {
        let unfinished = "the lake has been changed, and the registrar will do the rest";
        let client =
            self.runtime.block_on(deployment::postgres(&self.args.postgres, &self.data.path)).context(unfinished)?;
        let Some((cluster, mut client)) = self.cluster.as_ref().zip(client) else {
            return Ok(Some("Postgres and the catalog follow as soon as a registrar runs.".to_owned()));
        };
        let follower = Follower {
            cluster,
            lake: &self.lake,
            outbox: Outbox { pipeline: &self.pipeline.name, notify: &self.pipeline.notify },
        };
        self.runtime.block_on(bookkeeping::prepare(&mut client)).context(unfinished)?;
        self.runtime
            .block_on(follower.follow(&mut client, &self.managed.table))
            .map_err(|cause| anyhow!(cause))
            .context(unfinished)?;
        Ok(None)
    }

    fn has_postgres(&self) -> bool {
        self.managed.table.sinks.postgres && self.data.owner() == Owner::Services
    }

    fn consequences(&self) -> Vec<String> {
        let table = &self.managed.table;
        let fed = self
            .pipeline
            .windows
            .iter()
            .filter(|it| table.kind == TableKind::Stream && it.stream.table.name == table.name);
        let counted =
            fed.map(|it| format!("{0} keeps what it has counted of them, until `tidemark rebuild {0}`.", it.table));
        let kept =
            table.retention.history.map(|history| format!("The files stay for {history}, as the table's `history`."));
        counted.chain(kept).collect()
    }
}
