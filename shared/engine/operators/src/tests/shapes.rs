use tidemark_types::Value::{Bool, Int};
use tidemark_types::{Parser, Type};

use super::{Driver, Event, SECOND, at, event};

const ONE: &str = "topic: {partitions: 1}";
const COUNT: &str = "select: {rows: count(*)}";

fn second(time: &str) -> i64 {
    Parser::new(Type::Timestamp).parse(time, None).unwrap().instant().unwrap().micros() / SECOND
}

#[test]
fn calendar_windows_follow_their_zone_across_clock_changes() {
    let cases = [
        ("1d", "America/New_York", "2019-03-10T12:00Z", "2019-03-10T05:00Z", "2019-03-11T04:00Z"),
        ("1d", "America/New_York", "2019-11-04T04:30Z", "2019-11-03T04:00Z", "2019-11-04T05:00Z"),
        // A day without a midnight, a day with two, and the day before one that never was.
        ("1d", "America/Sao_Paulo", "2018-11-04T12:00Z", "2018-11-04T03:00Z", "2018-11-05T02:00Z"),
        ("1d", "America/Havana", "2019-11-03T05:30Z", "2019-11-03T04:00Z", "2019-11-04T05:00Z"),
        ("1d", "Pacific/Apia", "2011-12-30T09:00Z", "2011-12-29T10:00Z", "2011-12-30T10:00Z"),
        ("1w", "UTC", "2024-03-03T23:59Z", "2024-02-26T00:00Z", "2024-03-04T00:00Z"),
        ("1w", "Europe/Rome", "2024-03-31T12:00Z", "2024-03-24T23:00Z", "2024-03-31T22:00Z"),
        ("1mo", "Asia/Tokyo", "2024-01-31T15:00Z", "2024-01-31T15:00Z", "2024-02-29T15:00Z"),
        ("3 months", "UTC", "1969-11-15T00:00Z", "1969-10-01T00:00Z", "1970-01-01T00:00Z"),
        ("1h", "Asia/Kolkata", "2024-01-01T00:00Z", "2023-12-31T23:30Z", "2024-01-01T00:30Z"),
        ("1h", "America/New_York", "2019-11-03T06:30Z", "2019-11-03T06:00Z", "2019-11-03T07:00Z"),
        ("90m", "America/New_York", "2019-11-03T06:10Z", "2019-11-03T05:30Z", "2019-11-03T08:00Z"),
    ];
    for (size, zone, time, start, end) in cases {
        let mut driver = Driver::of(ONE, &format!("tumble: {size}, timezone: {zone}, {COUNT}"));
        driver.feed(&[second(start), second(time), second(end) - 1].map(|second| event("a", second, 0)));
        let [row] = driver.results.rows()[..] else { panic!("{size} in {zone}: {:?}", driver.results.rows()) };
        assert_eq!(
            [&row["window_start"], &row["window_end"]],
            [&at(second(start)), &at(second(end))],
            "{size} in {zone}"
        );
    }
}

#[test]
fn a_row_is_counted_once_however_many_windows_it_is_in() {
    let mut driver = Driver::of(ONE, &format!("hop: {{size: 1h, every: 1s}}, {COUNT}"));
    driver.publish("http", &[event("a", 0, 0); 1000]);
    driver.read(0, 1000, usize::MAX);
    assert_eq!(driver.tasks[0].operator.work(), 3600);
    driver.commit(0);
    assert_eq!((driver.results.rows().len(), driver.result("a", -3599).0), (3600, Int(1000)));
}

#[test]
fn a_late_row_joins_two_sessions_and_reopens_the_one_that_had_closed() {
    let mut driver = Driver::of(ONE, &format!("session: 30s, by: key, {COUNT}"));
    driver.feed(&[event("a", 0, 0), event("a", 50, 0)]);
    assert_eq!((driver.result("a", 0), driver.result("a", 50)), ((Int(1), true), (Int(1), false)));
    driver.feed(&[event("a", 25, 0)]);
    assert_eq!((driver.results.rows().len(), driver.result("a", 0)), (1, (Int(3), false)));
    assert_eq!(driver.results.rows()[0]["window_end"], at(80));
}

#[test]
fn a_regrouped_window_closes_at_the_least_watermark_of_the_inputs_that_are_not_idle() {
    let mut driver = Driver::of("topic: {partitions: 3}", &format!("tumble: 1m, {COUNT}"));
    driver.feed(&[event("a", 0, 0), event("a", 500, 0), event("b", 59, 0)]);
    assert!(driver.idle_at(0, 0));
    driver.drain(None);
    assert_eq!(driver.result("", 0), (Int(2), false));
    driver.feed(&[event("b", 60, 0)]);
    assert_eq!((driver.result("", 0), driver.result("", 60)), ((Int(2), true), (Int(1), false)));
    assert!(!driver.idle_at(3, 9999), "the clock counts only once all inputs are idle");
}

#[test]
fn a_hot_key_is_regrouped_as_one_partial_result() {
    let mut driver = Driver::of("topic: {partitions: 3}", &format!("running: true, {COUNT}"));
    driver.feed(&[event("a", 0, 0); 5000]);
    assert!(matches!(&driver.tasks[3].log[..], [super::Input::ShuffleMessage(message)] if message.len() < 50));
    assert_eq!((&driver.results.rows()[0]["rows"], &driver.results.rows()[0]["final"]), (&Int(5000), &Bool(false)));
}

#[test]
fn when_the_leaders_fall_back_those_that_were_far_behind_take_over() {
    let mut driver = Driver::of(ONE, "running: true, by: n, select: {total: sum(x)}, top: {n: 2, by: total}");
    let scores = |ns: std::ops::Range<i64>, by: f64| {
        Vec::from_iter(ns.map(|n| Event { x: Some(by * n as f64), ..event("a", 0, n) }))
    };
    driver.feed(&scores(0..100, 1.0));
    driver.feed(&scores(40..100, -1.0));
    assert_eq!(Vec::from_iter(driver.results.rows().iter().map(|row| &row["n"])), [&Int(39), &Int(38)]);
}

#[test]
fn floats_that_differ_only_by_rounding_tie() {
    let mut driver = Driver::of(ONE, "running: true, by: key, select: {total: sum(x)}, top: {n: 1, by: total}");
    driver.feed(&[("b", 0.1), ("b", 0.2), ("a", 0.3)].map(|(key, x)| Event { x: Some(x), ..event(key, 0, 0) }));
    assert_eq!(driver.results.rows()[0]["key"], "a".into());
}

#[test]
fn sessions_and_histories_go_once_no_row_can_change_them() {
    let mut driver =
        Driver::of(ONE, &format!("session: 5s, late: divert, {COUNT}, anomaly: {{column: rows, history: 3}}"));
    (0..50).for_each(|step| driver.feed(&[event("a", 10 * step, 0)]));
    assert_eq!((driver.results.rows().len(), driver.stored(b's'), driver.stored(b'h')), (50, 1, 4));
}
