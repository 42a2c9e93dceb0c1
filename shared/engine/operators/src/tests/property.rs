//! For any order, batching, idleness and crash, the windows equal a naive computation over the whole input.

use std::collections::BTreeMap;

use rand::prelude::*;
use tidemark_types::{Type, Value};

use super::reference::{Case, DELAY, GroupId, Groups, SELECT, Shape, aggregates, mean, variance};
use super::{Driver, Event, Input, Row, SECOND};
use crate::Budget;

const SEEDS: u64 = 12;
const TUMBLE: Shape = Shape::Hop { size: 60, every: 60 };
const TIMED: [Shape; 4] =
    [TUMBLE, Shape::Hop { size: 60, every: 20 }, Shape::Hop { size: 50, every: 20 }, Shape::Session(30)];
const AMEND: fn(i64) -> bool = |_| false;
const STREAM: &str = "topic: {partitions: 3}";

fn events(rng: &mut StdRng) -> Vec<Event> {
    let mut events: Vec<_> = (0..rng.random_range(1..120))
        .map(|_| Event {
            key: *[Some("a"), Some("b"), Some("c"), Some(""), None].choose(rng).unwrap(),
            // Multiples of ten put many rows exactly on a window's edge or on the watermark.
            second: rng.random_range(-20..40) * 10,
            n: rng.random_bool(0.8).then(|| rng.random_range(8..16) * if rng.random_bool(0.7) { 1 } else { -1 }),
            x: rng.random_bool(0.8).then(|| rng.random_range(-1e3..1e3)),
        })
        .collect();
    if rng.random_bool(0.5) {
        events.sort_by_cached_key(|event| event.second + rng.random_range(0..150));
    }
    events
}

fn driver(case: &Case, stream: &str, settings: &str) -> Driver {
    let shape = match case.shape {
        Shape::Hop { size, every } if size == every => format!("tumble: {size}s, watermark: {DELAY}s"),
        Shape::Hop { size, every } => format!("hop: {{size: {size}s, every: {every}s}}, watermark: {DELAY}s"),
        Shape::Session(gap) => format!("session: {gap}s, watermark: {DELAY}s"),
        Shape::Running => "running: true".to_owned(),
    };
    let by = if case.by_key { "{group: key}" } else { "{group: CAST(n AS TEXT)}" };
    Driver::of(stream, &format!("{shape}, by: {by}, {settings}"))
}

/// Each partition goes at its own pace.
fn play(driver: &mut Driver, rng: &mut StdRng) {
    while driver.tasks.iter().any(|task| task.applied < task.log.len()) {
        let task = rng.random_range(0..driver.tasks.len());
        driver.read(task, rng.random_range(0..20), rng.random_range(1..40));
        if rng.random_bool(0.15) {
            driver.idle_at(task, rng.random_range(-200..600));
        }
        if rng.random_bool(0.6) {
            driver.commit(task);
        }
        if rng.random_bool(0.2) {
            driver.budget = Budget::of_bytes(1 << rng.random_range(10..16));
            driver.crash(task);
        }
    }
    driver.drain(Some(10_000));
    let open: u64 = driver.tasks.iter().map(|task| task.operator.open_groups()).sum();
    assert!(open == 0 || driver.window.shape.is_running(), "{open} groups count as open");
}

fn id(row: &Row) -> GroupId {
    let second = |name| row.get(name).and_then(Value::instant).map_or(0, |time| time.micros() / SECOND);
    let by = if let Value::Text(text) = &row["group"] { Some(text.to_string()) } else { None };
    (by, second("window_start"), second("window_end"))
}

#[track_caller]
fn assert_close(found: &Value<'_>, expected: Option<f64>, what: &str) {
    let agrees = found.float(Type::Float).zip(expected).map(|(found, expected)| (found - expected).abs() < 1e-9);
    assert!(agrees.unwrap_or(found.is_null() && expected.is_none()), "{what}: {found:?} is not {expected:?}");
}

/// Plays each shape, by the stream's key and regrouped, and gives `verify` the rows of each group.
fn for_each_case(
    shapes: &[Shape],
    (settings, too_late): (&str, fn(i64) -> bool),
    replaces: bool,
    verify: impl Fn(&Driver, Groups, &str),
) {
    let cases = shapes.iter().flat_map(|&shape| [true, false].map(|by_key| Case { shape, by_key, too_late }));
    for (number, case) in (0..).zip(cases) {
        for seed in (0..SEEDS).map(|seed| 1000 * number + seed) {
            let stream = if replaces { format!("{STREAM}, load: replace, folder: in") } else { STREAM.to_owned() };
            let (mut rng, mut driver) = (StdRng::seed_from_u64(seed), driver(&case, &stream, settings));
            for events in events(&mut rng).chunks(11) {
                if replaces && rng.random_bool(0.25) {
                    driver.tasks[..3].iter_mut().for_each(|task| task.log.push(Input::Replacement));
                }
                driver.publish(if rng.random_bool(0.3) { "http" } else { "folder" }, events);
            }
            play(&mut driver, &mut rng);

            let ((groups, late), what) = (case.groups(&driver), format!("{:?}, seed {seed}", case.shape));
            driver.late.sort();
            assert_eq!(
                driver.late.iter().map(|(partition, offset, _)| (*partition, *offset)).collect::<Vec<_>>(),
                late,
                "{what}"
            );
            verify(&driver, groups, &what);
        }
    }
}

fn equals_batch(driver: &Driver, groups: Groups, what: &str) {
    let found: BTreeMap<_, _> = driver.results.rows().into_iter().map(|row| (id(row), row)).collect();
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(groups.keys()), "{what}");
    for (row, events) in found.values().zip(groups.values()) {
        assert_eq!(row["final"], Value::Bool(!driver.window.shape.is_running()), "{what}");
        for ((column, _), expected) in driver.window.select.iter().zip(aggregates(events)) {
            assert_close(&row[&column.name], expected, &format!("{what}, {}", column.name));
        }
    }
}

#[test]
fn amended_windows_equal_a_batch_computation() {
    for_each_case(&[&TIMED[..], &[Shape::Running]].concat(), (SELECT, AMEND), false, equals_batch);
}

#[test]
fn diverted_rows_are_exactly_those_behind_the_watermark() {
    for_each_case(&TIMED, (&format!("late: divert, {SELECT}"), |passed_by| passed_by >= 0), false, equals_batch);
}

#[test]
fn rows_amend_until_the_watermark_is_past_amend_for() {
    for_each_case(&TIMED, (&format!("amend_for: 90s, {SELECT}"), |passed_by| passed_by > 90), false, equals_batch);
}

#[test]
fn after_any_replacements_windows_equal_the_last_file_and_all_that_was_posted() {
    for_each_case(&[TIMED[1], TIMED[3], Shape::Running], (SELECT, AMEND), true, equals_batch);
}

const TOTAL: &str = "where: n IS DISTINCT FROM 13, select: {total: sum(n)}";

fn total(events: &[Event]) -> Option<i64> {
    events.iter().filter_map(|event| event.n).reduce(|a, b| a + b)
}

#[test]
fn leaders_are_those_of_a_batch_computation() {
    let verify = |driver: &Driver, groups: Groups, what: &str| {
        let mut all: Vec<_> = groups.into_iter().map(|(id, events)| (id, total(&events))).collect();
        all.sort_by_key(|((by, start, _), total)| (*start, std::cmp::Reverse(*total), by.is_none(), by.clone()));
        let windows = all.chunk_by(|(one, _), (next, _)| one.1 == next.1);
        let expected: BTreeMap<_, _> = windows
            .flat_map(|all| all.iter().zip(1..=2))
            .map(|((id, _), rank)| (id.clone(), Value::Int(rank)))
            .collect();
        let found: BTreeMap<_, _> =
            driver.results.rows().into_iter().map(|row| (id(row), row["rank"].clone())).collect();
        assert_eq!(found, expected, "{what}");
        assert!(
            driver.results.rows().iter().all(|row| row["final"] == Value::Bool(row.contains_key("window_start"))),
            "{what}"
        );
    };
    let top = format!("top: {{n: 2, by: total}}, {TOTAL}");
    for_each_case(&[TIMED[1], Shape::Running], (&top, AMEND), true, verify);
    for_each_case(&[TUMBLE], (&format!("late: divert, {top}"), |passed_by| passed_by >= 0), false, verify);
}

#[test]
fn alerts_are_those_of_a_batch_computation() {
    let raised = std::cell::Cell::new(0);
    let verify = |driver: &Driver, groups: Groups, what: &str| {
        let all: Vec<_> = groups.into_iter().filter_map(|(id, events)| Some((id, total(&events)? as f64))).collect();
        let mut expected = BTreeMap::new();
        for series in all.chunk_by(|(one, _), (next, _)| one.0 == next.0) {
            for (index, (id, value)) in series.iter().enumerate().skip(2) {
                let history: Vec<_> = series[index.saturating_sub(3)..index].iter().map(|(_, value)| *value).collect();
                let (mean, deviation) = (mean(&history).unwrap(), variance(&history, 1).unwrap().sqrt());
                expected.extend(((value - mean).abs() > 1.11 * deviation).then_some((id.clone(), mean)));
            }
        }
        let found: BTreeMap<_, _> = driver.alerts.rows().into_iter().map(|row| (id(row), row)).collect();
        assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()), "{what}");
        found.values().zip(expected.values()).for_each(|(row, mean)| assert_close(&row["expected"], Some(*mean), what));
        raised.set(raised.get() + found.len());
    };
    let rule = format!("anomaly: {{column: total, history: 3, min_history: 2, deviations: 1.11}}, {TOTAL}");
    for_each_case(&[TUMBLE, TIMED[3]], (&rule, AMEND), true, verify);
    for_each_case(
        &[TIMED[1], TIMED[3]],
        (&format!("amend_for: 90s, {rule}"), |passed_by| passed_by > 90),
        false,
        verify,
    );
    assert!(raised.get() > 100);
}
