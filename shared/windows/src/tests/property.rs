//! For any order, batching, idleness and crash, the windows equal a naive computation over the whole input.

use std::collections::BTreeMap;

use rand::prelude::*;
use tidemark_values::Value;

use super::{Driver, Event};

const SEEDS: u64 = 150;
const DELAY: i64 = 20;
const SELECT: &str = "watermark: 20s, where: n IS DISTINCT FROM 13, select: {rows: count(*), known: count(n), \
    total: sum(n), least: min(n), most: max(x), mean: avg(n), weight: sum(x), big: 'count(*) FILTER (WHERE n > 0)'}";

fn events(rng: &mut StdRng) -> Vec<Event> {
    let mut events: Vec<_> = (0..rng.random_range(1..150))
        .map(|_| Event {
            key: *[Some("a"), Some("b"), Some(""), None].choose(rng).unwrap(),
            // Multiples of ten put many rows exactly on a window's edge or on the watermark.
            second: rng.random_range(-20..40) * 10,
            n: rng.random_bool(0.8).then(|| rng.random_range(-20..20)),
            x: rng.random_bool(0.8).then(|| rng.random_range(-1e3..1e3)),
        })
        .collect();
    if rng.random_bool(0.5) {
        events.sort_by_cached_key(|event| event.second + rng.random_range(0..150));
    }
    events
}

type Groups = BTreeMap<(Option<String>, i64), Vec<Event>>;

/// The rows of each window, and the offsets of the rows that are too late, by the definitions alone.
fn reference(events: &[Event], too_late: fn(i64) -> bool) -> (Groups, Vec<i64>) {
    let (mut groups, mut late) = (Groups::new(), Vec::new());
    for (offset, event) in events.iter().enumerate().filter(|(_, event)| event.n != Some(13)) {
        let start = event.second.div_euclid(60) * 60;
        let watermark = events[..offset].iter().map(|earlier| earlier.second - DELAY).max();
        if watermark.is_some_and(|watermark| too_late(watermark - (start + 60))) {
            late.push(offset as i64);
        } else {
            groups.entry((event.key.map(str::to_owned), start)).or_default().push(*event);
        }
    }
    (groups, late)
}

fn aggregates(rows: &[Event]) -> [Option<f64>; 8] {
    let ns: Vec<_> = rows.iter().filter_map(|row| row.n).map(|n| n as f64).collect();
    let xs: Vec<_> = rows.iter().filter_map(|row| row.x).collect();
    let fold = |values: &[f64], step: fn(f64, f64) -> f64| values.iter().copied().reduce(step);
    [
        Some(rows.len() as f64),
        Some(ns.len() as f64),
        fold(&ns, |a, b| a + b),
        fold(&ns, f64::min),
        fold(&xs, f64::max),
        fold(&ns, |a, b| a + b).map(|sum| sum / ns.len() as f64),
        fold(&xs, |a, b| a + b),
        Some(ns.iter().filter(|n| **n > 0.0).count() as f64),
    ]
}

fn play(driver: &mut Driver, events: &[Event], rng: &mut StdRng) {
    while (driver.offset as usize) < events.len() {
        let rest = &events[driver.offset as usize..];
        driver.apply(&rest[..rng.random_range(0..=rest.len().min(20))]);
        if rng.random_bool(0.15) {
            driver.idle_at(rng.random_range(-200..600));
        }
        if rng.random_bool(0.6) {
            driver.commit();
        }
        if rng.random_bool(0.2) {
            driver.crash();
        }
    }
    driver.operator.close_all();
    driver.commit();
}

/// `too_late` is given how far the watermark is past a window's end.
fn check(lateness: &str, too_late: fn(i64) -> bool) {
    for seed in 0..SEEDS {
        let mut rng = StdRng::seed_from_u64(seed);
        let events = events(&mut rng);
        let mut driver = Driver::new(&format!("{lateness}, {SELECT}"));
        play(&mut driver, &events, &mut rng);

        let (groups, late) = reference(&events, too_late);
        assert_eq!(driver.late.iter().map(|(offset, _)| *offset).collect::<Vec<_>>(), late, "seed {seed}");
        assert_results(&driver, &groups, seed);
    }
}

fn assert_results(driver: &Driver, groups: &Groups, seed: u64) {
    assert!(driver.results.keys().eq(groups.keys()), "seed {seed}");
    for (outcome, rows) in driver.results.values().zip(groups.values()) {
        assert!(outcome.is_final, "seed {seed}");
        for (found, expected) in outcome.aggregates.iter().zip(aggregates(rows)) {
            let agrees = match (found, expected) {
                (Value::Null, None) => true,
                (&Value::Int(found), Some(expected)) => found as f64 == expected,
                (&Value::Float(found), Some(expected)) => (found - expected).abs() < 1e-9,
                _ => false,
            };
            assert!(agrees, "seed {seed}: {found:?} is not {expected:?}");
        }
    }
}

#[test]
fn amended_windows_equal_a_batch_computation() {
    check("late: amend", |_| false);
}

#[test]
fn diverted_rows_are_exactly_those_behind_the_watermark() {
    check("late: divert", |passed_by| passed_by >= 0);
}

#[test]
fn rows_amend_until_the_watermark_is_past_amend_for() {
    check("amend_for: 90s", |passed_by| passed_by > 90);
}

#[test]
fn after_any_replacements_windows_equal_the_last_file_and_all_that_was_posted() {
    for seed in 0..SEEDS {
        let (mut rng, mut driver) =
            (StdRng::seed_from_u64(seed), Driver::of_stream("load: replace, folder: in", SELECT));
        let (mut posted, mut file) = (Vec::new(), Vec::new());
        for events in events(&mut rng).chunks(7) {
            if rng.random_bool(0.3) {
                driver.operator.replace(&driver.store).unwrap();
                file.clear();
            }
            let (source, kept) = if rng.random_bool(0.3) { ("http", &mut posted) } else { ("folder", &mut file) };
            driver.apply_from(source, events);
            kept.extend(events);
            if rng.random_bool(0.5) {
                driver.idle_at(rng.random_range(-200..600));
                driver.commit();
                driver.crash();
            }
        }
        driver.operator.close_all();
        driver.commit();
        assert_results(&driver, &reference(&[posted, file].concat(), |_| false).0, seed);
    }
}
