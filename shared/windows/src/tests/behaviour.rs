use std::ops::ControlFlow;

use tidemark_pipeline::{Position, TopicId};
use tidemark_values::Value::{Float, Int, Null};

use super::{Driver, Event, event};
use crate::WindowError;

const SUM: &str = "watermark: 10s, select: {total: sum(n)}";

#[test]
fn a_window_is_sent_while_open_and_closes_when_the_watermark_reaches_its_end() {
    let mut driver = Driver::new(SUM);
    driver.feed(&[event("a", 59, 1), event("a", 60, 2), event("b", 69, 4)]);
    assert_eq!((driver.result("a", 0), driver.result("a", 60)), ((Int(1), false), (Int(2), false)));
    driver.feed(&[event("b", 70, 8)]);
    assert_eq!((driver.result("a", 0), driver.result("a", 60)), ((Int(1), true), (Int(2), false)));
}

#[test]
fn a_late_row_amends_a_closed_window_after_a_restart() {
    let mut driver = Driver::new(SUM);
    driver.feed(&[event("a", -1, 1), event("a", 500, 0)]);
    driver.crash();
    driver.feed(&[event("a", -60, 2)]);
    assert_eq!(driver.result("a", -60), (Int(3), true));
}

#[test]
fn idleness_closes_only_what_the_clock_has_passed_and_makes_nothing_late() {
    let mut driver = Driver::new(&format!("late: divert, {SUM}"));
    driver.feed(&[event("a", 5, 1)]);
    assert!(!driver.idle_at(69));
    assert!(driver.idle_at(70));
    driver.commit();
    assert_eq!(driver.result("a", 0), (Int(1), true));
    assert!(!driver.idle_at(9999));

    driver.feed(&[event("a", 6, 2)]);
    assert_eq!((driver.result("a", 0), driver.late.len()), ((Int(3), true), 0));
}

#[test]
fn state_goes_once_no_row_can_amend_it() {
    let mut driver = Driver::new(&format!("amend_for: 30s, {SUM}"));
    driver.feed(&[event("a", 0, 1), event("b", 100, 0)]);
    driver.feed(&[event("a", 1, 2), event("b", 101, 0), event("a", 2, 4)]);
    assert_eq!(driver.result("a", 0), (Int(3), true));
    assert_eq!(driver.late, [(4, "late: the watermark was already at 1970-01-01T00:01:31Z".to_owned())]);

    let mut groups = 0;
    let count = |key: &[u8], _: &[u8]| {
        groups += usize::from(key[0] == b'g');
        Ok::<_, WindowError>(ControlFlow::Continue(()))
    };
    driver.store.snapshot().unwrap().scan(&[], count).unwrap();
    assert_eq!(groups, 1);
}

#[test]
fn a_sum_that_does_not_fit_is_null_with_a_reason_until_it_fits_again() {
    let mut driver = Driver::new(SUM);
    driver.feed(&[event("a", 0, i64::MAX), event("a", 0, 1)]);
    let outcome = driver.results.values().next().unwrap();
    assert_eq!((&outcome.aggregates[0], &outcome.error), (&Null, &"`total` does not fit the type int".into()));
    driver.feed(&[event("a", 0, -2)]);
    assert_eq!(driver.result("a", 0).0, Int(i64::MAX - 1));
}

#[test]
fn small_floats_survive_beside_large_ones() {
    let mut driver = Driver::new("select: {total: sum(x)}");
    driver.feed(&[1e20, 1.5, -1e20].map(|x| Event { x: Some(x), ..event("a", 0, 0) }));
    assert_eq!(driver.result("a", 0).0, Float(1.5));
}

#[test]
fn a_row_whose_expression_fails_goes_to_the_late_table_alone() {
    let mut driver = Driver::new("where: key <> 'skip', select: {total: sum(12 / n)}");
    driver.feed(&[event("a", 0, 4), event("a", 0, 0), event("skip", 0, 0), event("a", 0, 6)]);
    assert_eq!((driver.result("a", 0).0, driver.results.len()), (Int(5), 1));
    let [(1, reason)] = driver.late.as_slice() else { panic!("{:?}", driver.late) };
    assert!(reason.starts_with("`total` could not be computed") && reason.contains("zero"), "{reason}");
}

#[test]
fn a_row_whose_window_could_not_be_stored_goes_to_the_late_table() {
    let mut driver = Driver::new(SUM);
    driver.feed(&[event("a", 253_402_300_799, 1)]);
    assert_eq!(
        (driver.results.len(), driver.late),
        (0, vec![(0, "its window reaches outside the years 1 to 9999".into())])
    );
}

/// Stored state must stay readable: a change to these bytes needs a new format number and a migration.
#[test]
fn the_stored_format_is_pinned() {
    let mut driver = Driver::new("select: {rows: count(*), total: sum(n), least: min(key), mean: avg(x)}");
    driver.apply(&[Event { x: Some(0.5), ..event("a", 0, 3) }]);
    let state = driver.operator.flush(Position::new(1, TopicId(2)), &driver.store).unwrap().state;
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let stored: Vec<_> = state.iter().map(|entry| (hex(&entry.key), hex(entry.value.as_ref().unwrap()))).collect();
    let group = "020004000201020600030101610202000000000000e03f000000000000000000";
    let expected = [("678000000000000000010161", group), ("70", "010201040000ffffffffffffffffff01")];
    assert_eq!(stored, expected.map(|(key, value)| (key.to_owned(), value.to_owned())));
}
