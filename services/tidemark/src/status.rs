//! `tidemark status`: prints the addresses, readiness and consumer lag of the processes in a data folder.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use tidemark_kafka::Cluster;
use tidemark_telemetry::Readiness;

use crate::cli::{KafkaSecurity, StatusArgs};
use crate::data_folder::DataFolder;
use crate::instance::{self, Consumer, InstanceInfo};
use crate::ready;

#[derive(Serialize)]
struct Status {
    /// Whether something runs, all of it is ready, and no window is paused.
    ready: bool,
    /// The address of an ingest service, or else of any process that has one.
    http: Option<String>,
    kafka: Option<String>,
    postgres: Option<String>,
    lake: String,
    processes: Vec<Process>,
    /// Windows whose rebuild has begun, and not ended.
    paused: Vec<String>,
    consumers: Vec<Lag>,
}

#[derive(Serialize)]
struct Process {
    role: String,
    pid: u32,
    http: Option<String>,
    #[serde(flatten)]
    readiness: Readiness,
}

#[derive(Serialize)]
struct Lag {
    group: String,
    topic: String,
    /// The lag in offsets. Null if Kafka does not answer.
    lag: Option<i64>,
}

pub fn status(args: &StatusArgs) -> Result<ExitCode> {
    let data = DataFolder::open(&args.data.path)?;
    let mut infos = instance::running(&data.path);
    // The processes that take loads come first, so that `http` is the address of one of them.
    infos.sort_by_key(|info| !["up", "ingest"].contains(&info.role.as_str()));
    let processes: Vec<_> = infos.iter().map(process).collect();
    let first = |address: fn(&InstanceInfo) -> &Option<String>| infos.iter().find_map(|info| address(info).clone());
    let cluster = cluster(&infos, &args.kafka);
    let paused = cluster.as_ref().map(|cluster| paused_windows(&infos, cluster)).unwrap_or_default();
    let status = Status {
        ready: !processes.is_empty() && paused.is_empty() && processes.iter().all(|process| process.readiness.ready),
        http: processes.iter().find_map(|process| process.http.clone()),
        kafka: first(|info| &info.kafka),
        postgres: first(|info| &info.postgres),
        lake: data.lake()?.to_string(),
        consumers: lags(&infos, cluster.as_ref()),
        paused,
        processes,
    };
    let mut out = std::io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?;
    } else if status.processes.is_empty() {
        writeln!(out, "Nothing is running in {}.", data.path.display())?;
    } else {
        print(&status, &mut out)?;
    }
    Ok(crate::exit_code(status.ready))
}

fn process(info: &InstanceInfo) -> Process {
    let http = ready::address(info);
    // A process without an address counts as ready. That is `infra`, which has no `/readyz`, and exits if its servers
    // fail.
    let readiness = http.as_deref().map_or(Readiness { ready: true, ..Readiness::default() }, ready::ask);
    Process { role: info.role.clone(), pid: info.pid, http, readiness }
}

fn cluster(infos: &[InstanceInfo], flags: &KafkaSecurity) -> Option<Cluster> {
    let info = infos.iter().find(|info| info.kafka.is_some() && !info.pipelines.is_empty())?;
    let brokers = flags.or(&info.kafka_security).brokers(info.kafka.as_ref()?);
    let cluster = brokers.and_then(|brokers| Ok(Cluster::new(brokers, &info.topic_prefix)?));
    cluster.inspect_err(|error| tracing::warn!("the lag is not known: {error:#}")).ok()
}

/// The paused windows of the pipelines that run here. Empty if Kafka does not answer, which the services report
/// themselves.
fn paused_windows(infos: &[InstanceInfo], cluster: &Cluster) -> Vec<String> {
    let mut windows = Vec::new();
    let registrations = cluster.registrations().unwrap_or_default();
    for registration in registrations.into_values().filter(|registration| registration.is_paused) {
        let pipeline = registration.table.split('.').next().unwrap_or_default();
        if infos.iter().any(|info| info.pipelines.contains_key(pipeline)) {
            windows.push(registration.table);
        }
    }
    windows
}

/// The lag of each consumer. Kafka is asked, and not the services, so that the answer is never stale.
fn lags(infos: &[InstanceInfo], cluster: Option<&Cluster>) -> Vec<Lag> {
    let Some(info) = infos.iter().find(|info| !info.consumers.is_empty()) else { return Vec::new() };
    let consumers: BTreeSet<_> = infos.iter().flat_map(|info| &info.consumers).collect();
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for consumer in consumers {
            threads.push((consumer, scope.spawn(move || lag_of(consumer, cluster?))));
        }
        let lags = threads.into_iter().map(|(Consumer { group, topic }, thread)| Lag {
            group: format!("{}{group}", info.topic_prefix),
            topic: format!("{}{topic}", info.topic_prefix),
            lag: thread.join().ok().flatten(),
        });
        lags.collect()
    })
}

fn lag_of(consumer: &Consumer, cluster: &Cluster) -> Option<i64> {
    let extents = cluster.extents(&consumer.topic).ok()?;
    cluster.lag(&consumer.group, &consumer.topic, &extents).ok()
}

fn print(status: &Status, out: &mut impl Write) -> std::io::Result<()> {
    let lake = Some(status.lake.clone());
    for (name, address) in
        [("http", &status.http), ("kafka", &status.kafka), ("postgres", &status.postgres), ("lake", &lake)]
    {
        if let Some(address) = address {
            writeln!(out, "{name:10}{address}")?;
        }
    }
    writeln!(out)?;
    for Process { role, pid, readiness, .. } in &status.processes {
        writeln!(out, "{role} (process {pid}): {}", if readiness.ready { "ready" } else { "not ready" })?;
        ready::print_reasons(readiness, out)?;
    }
    for window in &status.paused {
        writeln!(
            out,
            "{window} is paused by a rebuild; if that was interrupted, run `tidemark rebuild {window}` again"
        )?;
    }
    if !status.consumers.is_empty() {
        writeln!(out, "\n{:>9}  consumer", "lag")?;
    }
    for Lag { group, lag, .. } in &status.consumers {
        writeln!(out, "{:>9}  {group}", lag.map_or("unknown".to_owned(), |lag| lag.to_string()))?;
    }
    Ok(())
}
