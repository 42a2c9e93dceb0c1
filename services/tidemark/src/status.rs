//! `tidemark status`.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use tidemark_kafka::Cluster;
use tidemark_telemetry::Readiness;

use crate::cli::{KafkaSecurity, StatusArgs};
use crate::data_folder::DataFolder;
use crate::instance::{self, Card, Consumer};
use crate::ready;

#[derive(Serialize)]
struct Status {
    /// Whether something runs, all of it is ready, and no window is paused.
    ready: bool,
    /// That of an ingest service, if there is one.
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
    /// In offsets. Null if Kafka does not answer.
    lag: Option<i64>,
}

pub fn status(args: &StatusArgs) -> Result<ExitCode> {
    let data = DataFolder::open(&args.data.path)?;
    let mut cards = instance::running(&data.path);
    cards.sort_by_key(|card| !["up", "ingest"].contains(&card.role.as_str()));
    let processes: Vec<_> = cards.iter().map(process).collect();
    let first = |address: fn(&Card) -> &Option<String>| cards.iter().find_map(|card| address(card).clone());
    let cluster = cluster(&cards, &args.kafka);
    let paused = cluster.as_ref().map(|cluster| paused_windows(&cards, cluster)).unwrap_or_default();
    let status = Status {
        ready: !processes.is_empty() && paused.is_empty() && processes.iter().all(|process| process.readiness.ready),
        http: processes.iter().find_map(|process| process.http.clone()),
        kafka: first(|card| &card.kafka),
        postgres: first(|card| &card.postgres),
        lake: data.lake()?.to_string(),
        consumers: lags(&cards, cluster.as_ref()),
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

fn process(card: &Card) -> Process {
    let http = ready::address(card);
    // `infra` has no port of its own, and ends when its servers do.
    let readiness = http.as_deref().map_or(Readiness { ready: true, ..Readiness::default() }, ready::ask);
    Process { role: card.role.clone(), pid: card.pid, http, readiness }
}

fn cluster(cards: &[Card], flags: &KafkaSecurity) -> Option<Cluster> {
    let card = cards.iter().find(|card| card.kafka.is_some() && !card.pipelines.is_empty())?;
    let brokers = flags.or(&card.kafka_security).brokers(card.kafka.as_ref()?);
    let cluster = brokers.and_then(|brokers| Ok(Cluster::new(brokers, &card.topic_prefix)?));
    cluster.inspect_err(|error| tracing::warn!("the lag is not known: {error:#}")).ok()
}

/// Of the pipelines that run here. Empty if Kafka does not answer, which the services report themselves.
fn paused_windows(cards: &[Card], cluster: &Cluster) -> Vec<String> {
    let mut windows = Vec::new();
    for registration in cluster.registrations().unwrap_or_default().into_values().filter(|it| it.is_paused) {
        let pipeline = registration.table.split('.').next().unwrap_or_default();
        if cards.iter().any(|card| card.pipelines.contains_key(pipeline)) {
            windows.push(registration.table);
        }
    }
    windows
}

/// Asked of Kafka and not of the services, so that it is never older than the question.
fn lags(cards: &[Card], cluster: Option<&Cluster>) -> Vec<Lag> {
    let Some(card) = cards.iter().find(|card| !card.consumers.is_empty()) else { return Vec::new() };
    let consumers: BTreeSet<_> = cards.iter().flat_map(|card| &card.consumers).collect();
    std::thread::scope(|scope| {
        let asked: Vec<_> = consumers
            .iter()
            .map(|each| {
                (
                    each,
                    scope.spawn(move || {
                        cluster?.lag(&each.group, &each.topic, &cluster?.extents(&each.topic).ok()?).ok()
                    }),
                )
            })
            .collect();
        let lags = asked.into_iter().map(|(Consumer { group, topic }, lag)| Lag {
            group: format!("{}{group}", card.topic_prefix),
            topic: format!("{}{topic}", card.topic_prefix),
            lag: lag.join().ok().flatten(),
        });
        lags.collect()
    })
}

fn print(status: &Status, out: &mut impl Write) -> std::io::Result<()> {
    let lake = Some(status.lake.clone());
    for (name, address) in
        [("http", &status.http), ("kafka", &status.kafka), ("postgres", &status.postgres), ("lake", &lake)]
    {
        address.iter().try_for_each(|address| writeln!(out, "{name:10}{address}"))?;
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
