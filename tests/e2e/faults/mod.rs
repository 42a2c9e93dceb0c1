//! Real processes under real faults. Whatever happens, topic, lake and Postgres must end equal to a batch computation.
//! `FAULT_SEED` chooses the rows, the copies that are hit and the order of the long run.

mod fault;
mod link;
mod rig;
mod traffic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fault::{FAIL_POINTS, Fault};
use link::Lost;
use rand::prelude::*;
use rig::{EVERY_KIND, Rig, Service, TUMBLING};
use traffic::Pace;

use crate::harness::{Deployment, Process, Servers, setting};

const GENTLE: Pace = Pace { rows_per_load: 100, rows_per_second: 100 };

/// `FAULT_ONLY` keeps just the faults whose description has that text in it. Returns how many there were.
fn survive(servers: impl FnOnce() -> Arc<Servers>, pipeline: &str, faults: &[Fault]) -> usize {
    let only = std::env::var("FAULT_ONLY").unwrap_or_default();
    let faults: Vec<_> = faults.iter().filter(|fault| format!("{fault:?}").contains(&only)).collect();
    if !faults.is_empty() {
        let mut rig = Rig::start(servers(), pipeline, setting("FAULT_SEED", 1), GENTLE);
        for fault in &faults {
            println!("{fault:?}");
            println!("  recovered in {:.1?}", rig.inject(**fault));
        }
        rig.verify();
    }
    faults.len()
}

/// A crash on each service's side of a commit, a zombie, a lost disk and a lost answer.
#[test]
fn one_fault_of_each_kind_under_load() {
    let faults = [
        Fault::KillAt(Service::Ingest, "kafka.after-commit"),
        Fault::KillAt(Service::Processor, "kafka.before-commit"),
        Fault::KillAt(Service::Processor, "lake.after-commit"),
        Fault::KillAt(Service::Sink, "postgres.after-commit"),
        Fault::KillAt(Service::Registrar, "lake.before-commit"),
        Fault::FreezeAt(Service::Processor, "windows.before-begin"),
        Fault::DeleteState,
        Fault::CutLinkInCommit(Lost::Answer),
    ];
    assert_ne!(survive(Servers::shared, TUMBLING, &faults), 0, "FAULT_ONLY matches no fault");
}

/// One test, because two rigs at once take longer than one after the other: their traffic never pauses.
#[test]
#[ignore = "long; scripts/test-long runs it"]
fn killed_frozen_and_cut_off_under_load() {
    let commands = [Fault::Rebuild, Fault::Audit];
    let at_commits = FAIL_POINTS.map(|(service, point)| Fault::KillAt(service, point));
    let disks = [Fault::DeleteState, Fault::CorruptState, Fault::LakeUnwritable];
    let kills = [&commands[..], &Service::ALL.map(Fault::Kill), &at_commits, &disks].concat();
    let handovers = [
        Fault::FreezeAt(Service::Processor, "windows.before-begin"),
        Fault::FreezeAt(Service::Processor, "lake.before-commit/sales"),
        Fault::FreezeAt(Service::Sink, "postgres.before-begin/sales"),
        Fault::Scale,
        Fault::RollingRestart,
    ];
    let outages = [Fault::CutLinkInCommit(Lost::Answer), Fault::KillBroker, Fault::PostgresAway { seconds: 1 }];
    let injected = [
        survive(Servers::shared, EVERY_KIND, &kills),
        survive(Servers::shared, TUMBLING, &handovers),
        survive(|| Servers::own(3), TUMBLING, &outages),
    ];
    assert_ne!(injected, [0; 3], "FAULT_ONLY matches no fault");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_restart_between_the_rounds_of_a_rebalance_leaves_no_partition_without_an_owner() {
    let deployment = Deployment::new(&TUMBLING.replacen("partitions: 2", "partitions: 6", 1));
    let (ingest, mut first) = (deployment.start("ingest", &[]), deployment.start("sink", &[]));
    first.kill();
    first.respawn_armed("KILL:1:group.after-revoke/sales");
    first.await_ready();
    let _second = Process::spawn(deployment.command(&["sink", "pipeline.yaml"]));
    first.respawn().await_ready();

    ingest.post("/v1/ingest/shop/sales", (0..100).map(|store| format!("s{store},0,1\n")).collect::<String>()).receipt();
    deployment.await_postgres("SELECT count(*), count(DISTINCT _partition) FROM shop.sales", &["100,6"]);
}

/// Every kind of fault, the quick ones most often, in a random order.
fn deck(rng: &mut StdRng) -> Vec<Fault> {
    let at_commits = FAIL_POINTS.map(|(service, point)| Fault::KillAt(service, point));
    let mut deck = [Service::ALL.map(Fault::Kill).repeat(32), at_commits.repeat(5)].concat();
    deck.extend(Service::ALL.map(Fault::Freeze));
    deck.extend([Lost::Request, Lost::Answer].map(Fault::CutLinkInCommit));
    deck.extend([
        Fault::FreezeAt(Service::Processor, "windows.before-begin"),
        Fault::FreezeAt(Service::Processor, "lake.before-commit/sales"),
        Fault::FreezeAt(Service::Sink, "postgres.before-commit"),
        Fault::FreezeAt(Service::Ingest, "kafka.before-commit"),
        Fault::Scale,
        Fault::RollingRestart,
        Fault::KillBroker,
        Fault::CutLink { seconds: 20 },
        Fault::RestartPostgres,
        Fault::PostgresAway { seconds: 60 },
        Fault::LakeUnwritable,
        Fault::DeleteState,
        Fault::DeleteState,
        Fault::CorruptState,
        Fault::CorruptState,
    ]);
    deck.shuffle(rng);
    deck
}

#[test]
#[ignore = "takes long; run it with scripts/chaos"]
fn chaos() {
    let (seed, faults, rows) =
        (setting("FAULT_SEED", 1), setting("CHAOS_FAULTS", 200), setting("CHAOS_ROWS", 10_000_000));
    let (mut rng, started) = (StdRng::seed_from_u64(seed), Instant::now());
    let pipeline = if setting("CHAOS_EVERY_KIND", 0) == 1 {
        EVERY_KIND.to_owned()
    } else {
        TUMBLING.replace("partitions: 2", "partitions: 6")
    };
    let mut rig = Rig::start(Servers::own(3), &pipeline, seed, Pace { rows_per_load: 12_000, rows_per_second: 18_000 });
    let mut recoveries = BTreeMap::<_, Vec<Duration>>::new();
    for (number, fault) in (1..).zip(std::iter::repeat_with(|| deck(&mut rng)).flatten()) {
        if number > faults && rig.traffic.acknowledged() >= rows {
            break;
        }
        let recovery = rig.inject(fault);
        println!(
            "{:.0?} #{number} {fault:?}: {recovery:.1?}, at {} rows",
            started.elapsed(),
            rig.traffic.acknowledged()
        );
        let kind =
            if let Fault::KillAt(service, _) = fault { format!("KillAt({service:?})") } else { format!("{fault:?}") };
        recoveries.entry(kind).or_default().push(recovery);
    }
    let expected = rig.verify();

    println!("\n| fault | times | median recovery | longest |\n|---|---|---|---|");
    for (kind, times) in &mut recoveries {
        times.sort();
        println!("| {kind} | {} | {:.1?} | {:.1?} |", times.len(), times[times.len() / 2], times[times.len() - 1]);
    }
    let (faults, rows) = (recoveries.values().map(Vec::len).sum::<usize>(), rig.traffic.acknowledged());
    println!(
        "\nSeed {seed}: {faults} faults, {rows} rows in {} loads, {} windows, all equal, in {:.0?}",
        expected.loads,
        expected.hourly.len(),
        started.elapsed()
    );
}
