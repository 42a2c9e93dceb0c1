//! `1,234` and `01/02/2024`.

use super::*;

fn column(ty: &str, delimiter: char, values: &[&str], more: &str) -> Result<Vec<String>, String> {
    let stream = stream_of(&format!("{{fields: {{id: text, v: {ty}}}, {more}}}"));
    let rows: String = values.iter().map(|value| format!("x{delimiter}\"{value}\"\n")).collect();
    let loaded = load(&stream, format!("id{delimiter}v\n{rows}")).map_err(|error| error.to_string())?;
    Ok(show(&loaded.chunks[0].rows, &["v"]))
}

#[test]
fn the_rest_of_the_column_settles_a_value_with_two_readings() {
    for delimiter in [',', ';', '\t'] {
        assert_eq!(column("float", delimiter, &["1,234", "1,234.5"], "").unwrap(), ["1234.0", "1234.5"]);
        assert_eq!(column("float", delimiter, &["1,234", "0,5"], "").unwrap(), ["1.234", "0.5"]);
        assert_eq!(column("float", delimiter, &["2.5", "1.234"], "").unwrap(), ["2.5", "1.234"]);
        assert_eq!(column("int", delimiter, &["1.234", "1.234.567"], "").unwrap(), ["1234", "1234567"]);
    }
    assert_eq!(
        column("date", ',', &["01/02/2024", "13/02/24", "2024-03-04"], "").unwrap(),
        ["2024-02-01", "2024-02-13", "2024-03-04"]
    );
    assert_eq!(
        column("date", ';', &["1-2-2024", "2/13/2024", "5 Mar 2024"], "").unwrap(),
        ["2024-01-02", "2024-02-13", "2024-03-05"]
    );
}

#[test]
fn then_the_other_columns_and_then_the_dialect() {
    let stream = stream_of("{fields: {a: float, b: float, c: date, d: date}}");
    let loaded = load(&stream, "a|b|c|d\n1.234|2,5|01/02/2024|25/12/2024").unwrap();
    assert_eq!(loaded.rows(), ["1234.0|2.5|2024-02-01|2024-12-25"]);
    assert_eq!(
        (&*loaded.read_as().decimal["a"], &*loaded.read_as().date_order["c"], loaded.read_as().decimal.len()),
        ("comma", "dmy", 1)
    );
    for (ty, delimiter, value, expected) in [
        ("float", ',', "1.234", "1.234"),
        ("float", ',', "1,234", "1234.0"),
        ("int", ',', "3.000", "3"),
        ("float", ';', "1,234", "1.234"),
        ("int", ';', "3.000", "3000"),
        ("int", '\t', "2,000", "2000"),
        ("float", '|', "$1,234", "1234.0"),
        ("date", ',', "01.02.2024", "2024-02-01"),
    ] {
        assert_eq!(column(ty, delimiter, &[value], "").unwrap(), [expected], "{value} by {delimiter:?}");
    }
}

#[test]
fn what_nothing_settles_is_refused_until_the_stream_says() {
    for (ty, delimiter, values, setting, expected) in [
        ("date", ',', &["01/02/2024"][..], "date_order: mdy", &["2024-01-02"][..]),
        ("date", ',', &["01/02/2024", "13/01/2024", "01/13/2024"], "date_order: dmy", &["2024-02-01", "2024-01-13"]),
        ("float", ';', &["1.234"], "decimal: point", &["1.234"]),
        ("int", ';', &["1,234"], "decimal: point", &["1234"]),
        ("float", '\t', &["1,234", "7"], "decimal: comma", &["1.234", "7.0"]),
    ] {
        let refusal = column(ty, delimiter, values, "").unwrap_err();
        assert!(
            refusal.contains(&format!("`{}` in `v` on line 2", values[0])) && refusal.contains(setting),
            "{refusal}"
        );
        assert_eq!(column(ty, delimiter, values, setting).unwrap(), expected);
    }
}

#[test]
fn a_reject_keeps_what_its_file_had_settled() {
    let stream = stream_of("{fields: {n: {type: int, max: 5}, price: float, day: date}}");
    let loaded = load(&stream, "n;price;day;note\n1;2,5;25/12/2024;\n9;1.234;01/02/2024;hi").unwrap();
    let cells = &loaded.rejects(&["cells"])[0];
    assert_eq!(cells, r#"{"n":"9","price":"1234","day":"2024-02-01","note":"hi"}"#);
    assert_eq!(
        load(&stream_of("{fields: {price: float, day: date, note: text}}"), cells).unwrap().rows(),
        ["1234.0|2024-02-01|hi"]
    );
}

#[test]
fn dates_that_may_start_with_a_short_year_are_asked_about() {
    let days = ["24-01-15", "24-01-16", "24-02-28"];
    assert!(column("date", ',', &days, "").unwrap_err().contains("may start with their year"));
    assert_eq!(column("{type: date, format: '%y-%m-%d'}", ',', &days, "").unwrap()[2], "2024-02-28");
    assert_eq!(column("date", ',', &days, "date_order: dmy").unwrap()[2], "2028-02-24");
    assert_eq!(column("date", ',', &["15-01-24", "16-01-24", "28-02-24"], "").unwrap()[2], "2024-02-28");
    assert_eq!(column("date", ',', &["31/12/21", "31/12/22", "31/12/23"], "").unwrap()[2], "2023-12-31");
}
