use tidemark_types::Value::{Float, Int, Null};
use tidemark_types::{Type, Value};

use super::{Driver, Event, event};

fn over(select: &str, events: impl IntoIterator<Item = Event>) -> Value<'static> {
    let mut driver = Driver::new(&format!("select: {{it: '{select}'}}"));
    events.into_iter().collect::<Vec<_>>().chunks(7001).for_each(|events| driver.feed(events));
    driver.result("a", 0).0
}

fn floats(values: impl IntoIterator<Item = f64>) -> impl Iterator<Item = Event> {
    values.into_iter().map(|x| Event { x: Some(x), ..event("a", 0, 0) })
}

#[track_caller]
fn assert_within(found: &Value<'_>, expected: f64, share: f64) {
    assert!(
        (found.float(Type::Float).unwrap() - expected).abs() <= share * expected.abs(),
        "{found:?} is not {expected}"
    );
}

#[test]
fn a_sum_that_does_not_fit_is_null_with_a_reason_until_it_fits_again() {
    let mut driver = Driver::new("select: {total: sum(n)}");
    driver.feed(&[event("a", 0, i64::MAX), event("a", 0, 1)]);
    let row = driver.results.rows()[0];
    assert_eq!((&row["total"], &row["_error"]), (&Null, &"`total` does not fit the type int".into()));
    driver.feed(&[event("a", 0, -2)]);
    assert_eq!(driver.result("a", 0).0, Int(i64::MAX - 1));
}

#[test]
fn arithmetic_that_fails_is_null_with_a_reason() {
    let mut driver = Driver::new("select: {share: count(*) / sum(n), label: upper(key)}");
    driver.feed(&[event("a", 0, 0)]);
    let row = driver.results.rows()[0];
    assert_eq!((&row["share"], &row["label"]), (&Null, &"A".into()));
    assert!(format!("{:?}", row["_error"]).contains("`share` could not be computed"));
}

#[test]
fn small_floats_survive_beside_large_ones() {
    assert_eq!(over("sum(x)", floats([1e20, 1.5, -1e20])), Float(1.5));
}

#[test]
fn the_variance_of_large_numbers_that_lie_close_is_exact() {
    assert_eq!(over("variance(n)", [4, 7, 13, 16].map(|n| event("a", 0, i64::MAX - n))), Float(30.0));
    assert_eq!(over("variance(x)", floats([4.0, 7.0, 13.0, 16.0].map(|x| 1e15 + x))), Float(30.0));
    assert_eq!(over("stddev(n)", [event("a", 0, 1)]), Null);
}

#[test]
fn estimates_are_close_and_the_same_in_any_order() {
    for count in [1025, 40_000] {
        let events = || (0..count).map(|n| event("a", 0, n * 7));
        let estimate = over("approx_distinct(n)", events());
        assert_within(&estimate, count as f64, 0.025);
        assert_eq!(over("approx_distinct(n)", events().rev().chain(events().take(500))), estimate);
    }
    let values = || (-2000..=8000).map(|n| f64::from(n).powi(3));
    for (fraction, exact) in [(0.0, -8e9), (0.1, -1e9), (0.2, 0.0), (0.5, 27e9), (0.99, 7900_f64.powi(3))] {
        let call = format!("approx_percentile_cont({fraction}) WITHIN GROUP (ORDER BY x)");
        let estimate = over(&call, floats(values()));
        assert_within(&estimate, exact, 0.00501);
        assert_eq!(over(&call, floats(values().rev())), estimate);
    }
    assert_eq!(over("approx_median(x)", floats([1.0, 2.0])), Float(1.5));
}

#[test]
fn a_large_distinct_count_is_stored_in_pieces_and_only_its_news_are_written() {
    let mut driver = Driver::new("select: {kinds: count(DISTINCT n)}");
    let events = |ns: std::ops::Range<i64>| Vec::from_iter(ns.map(|n| event("a", 0, n << 40)));
    driver.feed(&events(0..60_000));
    assert_eq!(driver.stored(b'l'), 2);
    for round in 0..3 {
        driver.publish("http", &events(59_998 + round..60_001 + round));
        driver.read(0, 3, usize::MAX);
        assert!(driver.commit(0).iter().flat_map(|entry| &entry.value).map(Vec::len).sum::<usize>() < 200);
        driver.crash(0);
    }
    assert_eq!(driver.result("a", 0).0, Int(60_003));
}
