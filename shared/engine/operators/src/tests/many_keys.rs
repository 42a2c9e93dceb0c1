//! Windows with more groups than fit in a page, or in the budget.

use std::collections::BTreeMap;

use rand::prelude::*;
use tidemark_types::Value::{self, Bool, Int};

use super::{Driver, Event, Input, event};
use crate::Budget;

const KEYS: i64 = 1500;
const BY_N: &str = "by: n, select: {rows: count(*)}";

fn driver(stream: &str, window: &str) -> Driver {
    let mut driver = Driver::of(&format!("topic: {{partitions: 1}}{stream}"), window);
    driver.budget = Budget::of_bytes(100 << 10);
    driver.crash(0);
    driver
}

fn counts(driver: &Driver) -> BTreeMap<i64, i64> {
    let int = |value: &Value<'_>| if let Int(int) = value { *int } else { panic!("{value:?}") };
    let rows = driver.results.rows().into_iter().filter(|row| int(&row["n"]) >= 0);
    rows.map(|row| (int(&row["n"]), int(&row["rows"]))).collect()
}

fn all_keys() -> Vec<Event> {
    (0..KEYS).map(|n| event("a", 0, n)).collect()
}

#[test]
fn few_changes_and_many_add_up_across_pages_restarts_and_a_closing_in_steps() {
    for shape in ["tumble: 1m", "tumble: 1m, late: divert", "session: 1m"] {
        let (mut driver, mut rng) = (driver("", &format!("{shape}, {BY_N}")), StdRng::seed_from_u64(1));
        let mut expected = BTreeMap::new();
        for round in 0..40 {
            let rows = if round % 10 == 0 { 900 } else { rng.random_range(1..20) };
            let keys: Vec<_> = (0..rows).map(|_| rng.random_range(0..KEYS)).collect();
            keys.iter().for_each(|n| *expected.entry(*n).or_insert(0) += 1);
            driver.feed(&Vec::from_iter(keys.iter().map(|n| event("a", 0, *n))));
            rng.random_bool(0.3).then(|| driver.crash(0));
        }
        assert_eq!(driver.tasks[0].operator.open_groups(), expected.len() as u64, "{shape}");

        driver.publish("http", &[event("a", 500, -1)]);
        driver.read(0, 1, usize::MAX);
        let finals = |driver: &Driver| driver.results.rows().iter().filter(|row| row["final"] == Bool(true)).count();
        while finals(&driver) < expected.len() {
            let before = finals(&driver);
            driver.commit(0);
            assert!((1..500).contains(&(finals(&driver) - before)), "{shape}: each commit closes some, and only some");
            driver.crash(0);
            assert_eq!(driver.tasks[0].operator.is_behind(), finals(&driver) < expected.len(), "{shape}");
        }
        assert_eq!((counts(&driver), driver.tasks[0].operator.open_groups()), (expected, 1), "{shape}");
        assert!(!shape.contains("divert") || driver.stored(b'g') == 1, "only the open window is stored");
    }
}

#[test]
fn a_commit_writes_a_page_for_many_changes_and_a_record_for_one() {
    let mut driver = driver("", &format!("tumble: 1m, {BY_N}"));
    driver.feed(&all_keys());
    assert!((2..10).contains(&driver.stored(b'g')), "{} pages", driver.stored(b'g'));
    driver.publish("http", &[event("a", 0, 700)]);
    driver.read(0, 1, usize::MAX);
    let written: usize = driver.commit(0).iter().filter_map(|entry| entry.value.as_ref()).map(Vec::len).sum();
    assert!(written < 100, "{written} bytes");
}

#[test]
fn a_replacement_empties_pages_and_their_keys_can_come_back() {
    let mut driver = driver(", load: replace, folder: in", &format!("tumble: 1m, {BY_N}"));
    for keys in [0..KEYS, 700..710, 0..KEYS] {
        driver.tasks[0].log.push(Input::Replacement);
        driver.publish("folder", &all_keys()[keys.start as usize..keys.end as usize]);
        driver.drain(None);
        assert_eq!(counts(&driver), keys.map(|n| (n, 1)).collect());
    }
}

#[test]
fn a_large_group_is_right_whether_or_not_it_stays_in_memory() {
    for shape in ["tumble: 1m", "session: 1m"] {
        let mut driver = driver("", &format!("{shape}, by: key, select: {{kinds: count(DISTINCT n)}}"));
        for (key, values) in [("a", 0..4000), ("b", 0..4000), ("a", 3990..4010), ("a", 4000..4020), ("b", 0..4001)] {
            driver.feed(&Vec::from_iter(values.map(|n| event(key, 0, n))));
        }
        driver.feed(&[event("c", 500, 0), event("a", 0, -1)]);
        assert_eq!((driver.result("a", 0), driver.result("b", 0)), ((Int(4021), true), (Int(4001), true)), "{shape}");
    }
}
