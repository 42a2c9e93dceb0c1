//! The faults. Each is put in, mended, and waited out.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::prelude::*;

use super::link::Lost;
use super::rig::{Rig, Service};
use crate::harness::{contains, eventually};

const MEMORY: &str = "process_resident_memory_bytes";

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(Service),
    KillAt(Service, &'static str),
    /// SIGSTOP until the other copy has taken over and moved on, then SIGCONT.
    Freeze(Service),
    FreezeAt(Service, &'static str),
    /// Processors go down to one, up to three, down to one, and back to two.
    Scale,
    RollingRestart,
    KillBroker,
    CutLink {
        seconds: u64,
    },
    CutLinkInCommit(Lost),
    RestartPostgres,
    PostgresAway {
        seconds: u64,
    },
    LakeUnwritable,
    DeleteState,
    CorruptState,
    /// Not a fault, but it must be as harmless in the midst of them.
    Rebuild,
    Audit,
}

pub const FAIL_POINTS: [(Service, &str); 12] = [
    (Service::Ingest, "kafka.before-commit"),
    (Service::Ingest, "kafka.after-commit"),
    (Service::Processor, "kafka.before-commit"),
    (Service::Processor, "kafka.after-commit"),
    (Service::Processor, "lake.before-commit"),
    (Service::Processor, "lake.after-commit"),
    (Service::Sink, "postgres.before-commit"),
    (Service::Sink, "postgres.after-commit"),
    (Service::Registrar, "catalog.before-commit"),
    (Service::Registrar, "catalog.after-commit"),
    (Service::Registrar, "lake.before-commit"),
    (Service::Registrar, "lake.after-commit"),
];

impl Rig {
    /// Returns how long recovery took: for a process, from its restart to its first commit; otherwise from the mending
    /// (or, for a frozen process, the freezing) until new rows have gone all the way through.
    pub fn inject(&mut self, fault: Fault) -> Duration {
        let copy = self.rng.random_range(0..2);
        sleep(Duration::from_millis(self.rng.random_range(0..500)));
        match fault {
            Fault::Kill(service) => self.restart(service, copy),
            Fault::KillAt(service, point) => self.kill_at(service, copy, point),
            Fault::Freeze(service) => {
                self.copy(service, copy).signal(Signal::SIGSTOP);
                self.outlive_zombie(service, copy)
            }
            Fault::FreezeAt(service, point) => {
                self.arm(service, copy, "STOP", point);
                self.outlive_zombie(service, copy)
            }
            Fault::Scale => self.scale(),
            Fault::RollingRestart => {
                for process in self.copies.values_mut().flatten() {
                    process.stop();
                    process.respawn().await_ready();
                }
                self.time_flow()
            }
            Fault::KillBroker => self.kill_broker(),
            Fault::CutLink { seconds } => {
                self.link.cut();
                self.mend_link_after(seconds)
            }
            Fault::CutLinkInCommit(lost) => {
                self.link.cut_at_next_commit(lost);
                eventually(|| if self.link.is_cut() { Ok(()) } else { Err("no commit came") });
                // Sometimes the client is still retrying when the link returns, and sometimes it has given up.
                let seconds = *[1, 9].choose(&mut self.rng).unwrap();
                self.mend_link_after(seconds)
            }
            Fault::RestartPostgres => self.postgres_away(0),
            Fault::PostgresAway { seconds } => self.postgres_away(seconds),
            Fault::LakeUnwritable => self.lake_unwritable(),
            Fault::DeleteState => self.spoil_state(copy, |file, _| fs::remove_file(file).unwrap()),
            Fault::CorruptState => self.spoil_state(copy, |file, rng| {
                let mut bytes = fs::read(file).unwrap();
                let first = rng.random_range(0..bytes.len());
                bytes.iter_mut().skip(first).step_by(97).for_each(|byte| *byte = !*byte);
                fs::write(file, bytes).unwrap();
            }),
            Fault::Rebuild => {
                let windows = [["shop.hourly", "shop.leaders"], ["shop.prompt", "shop.visits"]][copy];
                windows.iter().map(|window| self.command(&["rebuild", window])).sum()
            }
            Fault::Audit => self.command(&["audit", "."]),
        }
    }

    fn time_flow(&self) -> Duration {
        let started = Instant::now();
        self.await_flow(true);
        started.elapsed()
    }

    fn command(&self, arguments: &[&str]) -> Duration {
        let started = Instant::now();
        self.deployment.run(arguments).lines();
        self.await_flow(true);
        started.elapsed()
    }

    fn restart(&mut self, service: Service, copy: usize) -> Duration {
        let process = self.copy(service, copy);
        process.kill();
        let started = Instant::now();
        process.respawn();
        let commits = match service {
            Service::Ingest => Some("tidemark_ingest_rows_total"),
            Service::Processor => Some("tidemark_window_output_rows_total"),
            Service::Sink => Some("tidemark_consumed_rows_total"),
            // It may rightly be the copy that stands by.
            Service::Registrar => None,
        };
        match commits {
            Some(metric) => {
                eventually(|| process.metric(metric).filter(|count| *count > 0.0).map(drop).ok_or("no commit"))
            }
            None => process.await_ready(),
        }
        started.elapsed()
    }

    fn arm(&mut self, service: Service, copy: usize, signal: &str, point: &str) {
        let failpoint = format!("{signal}:{}:{point}", self.rng.random_range(1..=3));
        self.copy(service, copy).kill();
        self.copy(service, copy).respawn_armed(&failpoint);
    }

    fn kill_at(&mut self, service: Service, copy: usize, point: &str) -> Duration {
        // Only one registrar works at a time, and we cannot choose which.
        let armed = if service == Service::Registrar { vec![0, 1] } else { vec![copy] };
        armed.iter().for_each(|&copy| self.arm(service, copy, "KILL", point));
        eventually(|| if armed.iter().any(|&copy| self.copy(service, copy).has_ended()) { Ok(()) } else { Err(point) });
        armed.iter().map(|&copy| self.restart(service, copy)).max().unwrap()
    }

    fn outlive_zombie(&mut self, service: Service, copy: usize) -> Duration {
        self.copy(service, copy).await_frozen();
        let started = Instant::now();
        self.await_flow(true);
        if service == Service::Registrar {
            let acknowledged = self.deployment.postgres("SELECT count(*) FROM shop.sales").unwrap().remove(0);
            self.deployment.await_postgres(
                &format!("SELECT row_count >= {acknowledged} FROM tidemark.tables WHERE table_name = 'sales'"),
                &["t"],
            );
        }
        let taken_over = started.elapsed();
        self.copy(service, copy).signal(Signal::SIGCONT);
        self.await_flow(true);
        self.copy(service, copy).await_ready();
        taken_over
    }

    fn scale(&mut self) -> Duration {
        let mut slowest = Duration::ZERO;
        for count in [1, 3, 1, 2] {
            let processors = self.copies.get_mut(&Service::Processor).unwrap();
            processors.drain(count.min(processors.len())..).for_each(|mut processor| processor.stop());
            while processors.len() < count {
                processors.push(self.deployment.start("processor", &["--kafka", &self.link.address()]));
            }
            slowest = slowest.max(self.time_flow());
        }
        slowest
    }

    fn kill_broker(&mut self) -> Duration {
        let servers = std::sync::Arc::clone(&self.deployment.servers);
        let mut kafka = servers.kafka.lock();
        assert_eq!(kafka.brokers.len(), 3);
        let broker = kafka.brokers.choose_mut(&mut self.rng).unwrap();
        broker.kill();
        let without_it = self.time_flow();
        broker.start().unwrap();
        self.await_flow(true);
        without_it
    }

    fn mend_link_after(&mut self, seconds: u64) -> Duration {
        let memory =
            |rig: &Self| rig.copies.values().flatten().filter_map(|process| process.metric(MEMORY)).sum::<f64>() / 1e6;
        let before = memory(self);
        sleep(Duration::from_secs(seconds));
        println!("link cut for {seconds} s: all services together went from {before:.0} to {:.0} MB", memory(self));
        self.link.repair();
        self.time_flow()
    }

    fn postgres_away(&mut self, seconds: u64) -> Duration {
        let (servers, started) = (std::sync::Arc::clone(&self.deployment.servers), Instant::now());
        let server = &mut servers.postgres.lock().server;
        server.kill();
        while started.elapsed() < Duration::from_secs(seconds) {
            self.await_flow(false);
        }
        server.start().unwrap();
        self.time_flow()
    }

    /// Permissions mean nothing to root, so a file is put where the writer needs a folder.
    fn lake_unwritable(&mut self) -> Duration {
        let table = *["shop.sales", "shop.hourly"].choose(&mut self.rng).unwrap();
        let staging = self.deployment.table(table).join("_staging");
        eventually(|| fs::remove_dir_all(&staging).or(Ok(())).and_then(|()| fs::write(&staging, "")));
        let complaints = |rig: &Self| {
            rig.copies[&Service::Processor].iter().map(|each| each.get("/readyz").text).collect::<String>()
        };
        eventually(|| contains(&complaints(self), "cannot write"));
        fs::remove_file(&staging).unwrap();
        self.time_flow()
    }

    fn spoil_state(&mut self, copy: usize, spoil: fn(&std::path::Path, &mut StdRng)) -> Duration {
        let paths_in = |folder| fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
        let mut spoilt = 0;
        let recoveries = [Service::Ingest, Service::Processor].map(|service| {
            // A copy that is killed may not have written its state yet.
            self.copy(service, copy).stop();
            let folder = self.deployment.folder().join(format!("tidemark-data/instances/{}-{copy}", service.name()));
            for file in paths_in(folder).filter(|store| store.join("manifest").exists()).flat_map(paths_in) {
                // Some stores lose their manifest, some a run, some both and some nothing.
                if spoilt == 0 || self.rng.random_ratio(2, 3) {
                    spoil(&file, &mut self.rng);
                    spoilt += 1;
                }
            }
            self.restart(service, copy)
        });
        assert!(spoilt > 0, "there was no state to spoil");
        recoveries[0].max(recoveries[1])
    }
}
