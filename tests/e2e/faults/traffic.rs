//! A client that never gives up, and the right answers for what it has sent. It uses no code of the engine's.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rand::prelude::*;
use reqwest::blocking::Client;

use crate::harness::{Answer, eventually};

const SENDERS: u64 = 2;
pub const STORES: u32 = 40;
const FIRST_SECOND: i64 = 1_600_000_000;
const SECONDS_PER_LOAD: i64 = 900;
/// Short, so that the client moves on from a frozen copy.
const TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Clone, Copy)]
pub struct Pace {
    pub rows_per_load: usize,
    pub rows_per_second: u64,
}

/// What batch computation over the acknowledged rows gives.
#[derive(Default)]
pub struct Expected {
    pub loads: u64,
    pub rejected: u64,
    /// Count, sum and maximum, by store and hour.
    pub hourly: BTreeMap<(String, i64), [i64; 3]>,
}

#[derive(Default)]
struct Shared {
    next_load: AtomicU64,
    acknowledged: AtomicU64,
    stop: AtomicBool,
    expected: parking_lot::Mutex<Expected>,
}

pub struct Traffic {
    shared: Arc<Shared>,
    senders: Vec<JoinHandle<()>>,
}

impl Traffic {
    pub fn start(addresses: [String; 2], seed: u64, pace: Pace) -> Self {
        let shared = Arc::new(Shared::default());
        let sender = |_| {
            let (shared, addresses) = (Arc::clone(&shared), addresses.clone());
            std::thread::spawn(move || keep_sending(&shared, &addresses, seed, pace))
        };
        Self { senders: (0..SENDERS).map(sender).collect(), shared }
    }

    pub fn acknowledged(&self) -> u64 {
        self.shared.acknowledged.load(Relaxed)
    }

    pub fn await_acknowledgement(&self) {
        let before = self.acknowledged();
        eventually(|| if self.acknowledged() > before { Ok(()) } else { Err("no load is acknowledged") });
    }

    /// Lets the loads under way end.
    pub fn finish(&mut self) -> Expected {
        self.shared.stop.store(true, Relaxed);
        self.senders.drain(..).for_each(|sender| sender.join().unwrap());
        std::mem::take(&mut self.shared.expected.lock())
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn keep_sending(shared: &Shared, addresses: &[String; 2], seed: u64, pace: Pace) {
    let client = Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(TIMEOUT).build().unwrap();
    let interval = Duration::from_secs(SENDERS * pace.rows_per_load as u64) / pace.rows_per_second as u32;
    while !shared.stop.load(Relaxed) {
        let (number, started) = (shared.next_load.fetch_add(1, Relaxed), Instant::now());
        let mut rng = StdRng::seed_from_u64(seed << 32 | number);
        let (body, accepted) = generate(number, pace.rows_per_load, &mut rng, &mut shared.expected.lock());
        let send = |mut copy: usize| {
            let receipt = eventually(|| {
                copy = 1 - copy;
                let request = client.post(format!("{}/v1/ingest/shop/sales", addresses[copy]));
                match Answer::to(request.header("Idempotency-Key", number).body(body.clone())) {
                    Ok(answer) if answer.status != 503 => Ok(answer.receipt()),
                    other => Err(other),
                }
            });
            assert_eq!(receipt["accepted"], accepted);
        };
        // Now and then the same load goes to both copies at once.
        let (first, twice) = (rng.random_range(0..2), rng.random_ratio(1, 8));
        std::thread::scope(|scope| {
            if twice {
                scope.spawn(|| send(1 - first));
            }
            send(first);
        });
        shared.acknowledged.fetch_add(pace.rows_per_load as u64, Relaxed);
        std::thread::sleep(interval.saturating_sub(started.elapsed()));
    }
}

/// Mostly in time order, with some rows days late and some invalid. Returns the CSV and how many rows are valid.
fn generate(number: u64, rows: usize, rng: &mut StdRng, expected: &mut Expected) -> (String, usize) {
    let (mut body, mut accepted) = ("store,at,amount\n".to_owned(), 0);
    for _ in 0..rows {
        let store = format!("s{:02}", rng.random_range(0..STORES));
        let behind =
            if rng.random_ratio(1, 50) { rng.random_range(0..200_000) } else { rng.random_range(0..SECONDS_PER_LOAD) };
        let (at, amount) = (FIRST_SECOND + number as i64 * SECONDS_PER_LOAD - behind, rng.random_range(-10..1000));
        writeln!(body, "{store},{at},{amount}").unwrap();
        if amount < 0 {
            expected.rejected += 1;
            continue;
        }
        let [count, sum, largest] = expected.hourly.entry((store, at / 3600 * 3600)).or_default();
        (*count, *sum, *largest) = (*count + 1, *sum + amount, amount.max(*largest));
        accepted += 1;
    }
    expected.loads += 1;
    (body, accepted)
}
