use tidemark_types::Value::Int;

use super::{Driver, Event, event};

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
    driver.crash(0);
    driver.feed(&[event("a", -60, 2)]);
    assert_eq!(driver.result("a", -60), (Int(3), true));
}

#[test]
fn idleness_closes_only_what_the_clock_has_passed_and_makes_nothing_late() {
    let mut driver = Driver::new(&format!("late: divert, {SUM}"));
    driver.feed(&[event("a", 5, 1)]);
    assert!(!driver.idle_at(0, 69));
    assert!(driver.idle_at(0, 70));
    driver.commit(0);
    assert_eq!(driver.result("a", 0), (Int(1), true));
    assert!(!driver.idle_at(0, 9999));

    driver.feed(&[event("a", 6, 2)]);
    assert_eq!((driver.result("a", 0), driver.late.len()), ((Int(3), true), 0));
}

#[test]
fn state_goes_once_no_row_can_amend_it() {
    let mut driver = Driver::new(&format!("amend_for: 30s, {SUM}"));
    driver.feed(&[event("a", 0, 1), event("b", 100, 0)]);
    driver.feed(&[event("a", 1, 2), event("b", 101, 0), event("a", 2, 4)]);
    assert_eq!(driver.result("a", 0), (Int(3), true));
    assert_eq!(driver.late, [(0, 4, "late: the watermark was already at 1970-01-01T00:01:31Z".to_owned())]);
    assert_eq!(driver.stored(b'g'), 1);
}

#[test]
fn a_row_whose_expression_fails_goes_to_the_late_table_alone() {
    let mut driver = Driver::new("where: key <> 'skip', select: {total: sum(12 / n)}");
    driver.feed(&[event("a", 0, 4), event("a", 0, 0), event("skip", 0, 0), event("a", 0, 6)]);
    assert_eq!((driver.result("a", 0).0, driver.results.rows().len()), (Int(5), 1));
    let [(0, 1, reason)] = driver.late.as_slice() else { panic!("{:?}", driver.late) };
    assert!(reason.starts_with("`total` could not be computed") && reason.contains("zero"), "{reason}");
}

#[test]
fn a_row_whose_window_could_not_be_stored_goes_to_the_late_table() {
    let mut driver = Driver::new(SUM);
    driver.feed(&[event("a", 253_402_300_799, 1)]);
    assert_eq!(
        (driver.results.rows().len(), driver.late),
        (0, vec![(0, 0, "its window reaches outside the years 1 to 9999".into())])
    );
}

/// Stored state must stay readable: a change to these bytes needs a new format number and a migration.
#[test]
fn the_stored_format_is_pinned() {
    let select = "select: {a: count(*), b: sum(n), c: min(key), d: avg(x), e: variance(n), f: count(DISTINCT n), \
        g: approx_distinct(n), h: approx_median(x), i: first(n)}";
    let mut driver = Driver::new(select);
    driver.publish("http", &[Event { x: Some(0.5), ..event("a", 0, 3) }]);
    driver.read(0, 1, 1);
    let state = driver.commit(0);
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let stored: Vec<_> = state.iter().map(|entry| (hex(&entry.key), hex(entry.value.as_ref().unwrap()))).collect();
    let group = "0200010000809c9c3909000201020600030101610202000000000000e03f00000000000000000501010206000000000000000000\
        000000000000000601020206070001ca85cee399b08aead2010801b6990c0101000000000000e03f000000000000e03f0901000206";
    let page = format!("0301016169{group}");
    let progress = "01e0e9f9b7cea88fbfde010200020000ffffffffffffffffff010000";
    let expected = [("6780000000000000000100000000", page.as_str()), ("6f8000000000000000", "0100"), ("70", progress)];
    assert_eq!(stored, expected.map(|(key, value)| (key.to_owned(), value.to_owned())));
}
