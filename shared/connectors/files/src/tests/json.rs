use super::*;

pub(super) const FIRST: &str = r#"{"city": "K\u00f6ln, Mitte", "code": "DE", "sold": 3.0, "at": 1747130400}"#;
pub(super) const SECOND: &str =
    r#"{"AT": "2025-05-13T11:30:00Z", "sold": "0", "Code": "NA", "town": "Windhoek", "x": [1]}"#;

#[test]
fn records_are_found_in_every_usual_shape() {
    let pretty = |record: &str| record.replace(", \"", ",\n  \"").replace('{', "{\n  ");
    let shapes = [
        ("jsonl", format!("{FIRST}\n{SECOND}")),
        ("jsonl", format!("\u{feff}\n{FIRST}\r\n\r\n{SECOND}\r\n")),
        ("jsonl", format!("```jsonl\n// from us\n{FIRST}\n{SECOND}\n```")),
        ("json", format!("[{FIRST},{SECOND}]")),
        ("json", format!(" [\n{},\n{},\n]\n", pretty(FIRST), pretty(SECOND))),
        ("json", format!("[{FIRST}]\n[]\n[{SECOND}]")),
        ("json", format!("{}\n{}", pretty(FIRST), pretty(SECOND))),
        ("json", format!("{FIRST}{SECOND}")),
        ("json", format!(r#"{{"code": 200, "links": [{{"a": "]"}}], "data": {{"items": [{FIRST}, {SECOND}], "more": "}}"}}}}"#)),
        ("json", format!("{{\"data\": [\n{FIRST},\n{SECOND}\n]}}\n")),
        ("json", r#"[["at","sold","code","city"],[1747130400000,3,"DE","Köln, Mitte"],["2025-05-13 11:30",0,"NA","Windhoek"]]"#.to_owned()),
    ];
    for (format, input) in shapes {
        assert_eq!(assert_clean(&stream(""), &input).read_as().format, format, "{input}");
    }
    assert_eq!(load(&stream(""), FIRST).unwrap().rows(), CLEAN_ROWS[..1]);
    assert_eq!(load(&stream(""), "[ ]").unwrap().receipt.status, Status::Loaded);
}

#[test]
fn a_document_larger_than_a_row_is_streamed() {
    let input = format!(r#"{{"rows": [{}{SECOND}], "count": 1}}"#, format!("{FIRST},").repeat(40_000));
    let loaded = load(&stream(""), &input).unwrap();
    assert_eq!((loaded.receipt.accepted, loaded.read_as().records.as_deref()), (40_001, Some("rows")));
    assert_refused(load(&stream(""), &input[..input.len() - 1]), "never closed");
}

#[test]
fn nested_fields_are_found_by_path_and_keep_their_digits() {
    let stream = stream_of(
        r#"{decimal: comma, fields: {user_name: text, id: {type: int, from: [user.id]}, sku: {from: ["items[0].sku"]},
        price: "decimal(30,10)", tags: list, extra: text}}"#
            .replace("\n       ", "")
            .as_str(),
    );
    let input = r#"{"user": {"name": "Ann", "id": 9007199254740993, "age": 7}, "items": [{"sku": "007"}], "price": 12345678901234567.125, "tags": ["a,b", "c"], "extra": {"k": 1}}
{"user": null, "price": "1,5"}"#;
    let loaded = load(&stream, input).unwrap();
    assert_eq!(
        loaded.rows(),
        [r#"Ann|9007199254740993|007|12345678901234567.1250000000|[a,b, c]|{"k": 1}"#, "|||1.5000000000||"]
    );
    assert_eq!(loaded.receipt.ignored_columns, ["user.age"]);
}

#[test]
fn a_bad_record_costs_only_itself() {
    let bad = [
        r#"{"city": "a", "code": "#,
        "[1]",
        r#"{"code": "A", "code": "B", "sold": 1, "at": 1747130400}"#,
        r#"{"code": "A", "sold": 1}"#,
    ];
    let loaded = load(&stream(""), format!("{}\n{FIRST}\n{}\n{SECOND}", bad[0], bad[1..].join("\n"))).unwrap();
    assert_eq!(loaded.rows(), CLEAN_ROWS);
    assert_eq!(loaded.rejects(&["_line", "code"]), ["1|shape", "3|shape", "4|shape", "5|required"]);
    let texts = stream_of("{fields: {a: text, b: text}}");
    assert_eq!(["{bad", "{a:1}", "{6F-8B},x"].map(|input| load(&texts, input).unwrap().receipt.rejected), [1, 1, 0]);
    let loaded = load(&stream(""), format!("[{FIRST}, 7, {{\"sold\": Nan}}, {SECOND}]")).unwrap();
    assert_eq!(
        (loaded.rows(), loaded.rejects(&["_line"])),
        (CLEAN_ROWS.map(String::from).into(), vec!["2".into(), "3".into()])
    );
}

#[test]
fn a_document_that_cannot_be_read_is_refused_with_the_cause() {
    let two = format!(r#"{{"old": [{FIRST}], "new": [{FIRST}, {SECOND}]}}"#);
    for (input, cause) in [
        (format!("[{FIRST}, {SECOND}"), "never closed"),
        (format!("[{FIRST}, {{\"city\": \"Wind"), "record 2 has no end"),
        (
            r#"[{"city": "x", "land": "DE"}]"#.to_owned(),
            "missing the required column code, sold, at; it has: city, land",
        ),
        (r#"{"error": "quota", "data": []}"#.to_owned(), "names none of the columns"),
        (format!("{{\"city\": {}{}}}", "[".repeat(70), "]".repeat(70)), "--max-depth"),
        ("[".repeat(3_000_000), "--max-depth"),
        (r#"{"city":{"0":"a","1":"b"},"code":{"0":"A","1":"B"}}"#.to_owned(), "orient='records'"),
        (r#"{"type": "x", "features": [{"id": 1, "properties": {}}]}"#.to_owned(), "it has: id, properties"),
        (format!("{{\"data\": [{FIRST}]}}").repeat(2), "the stream's `records`"),
        (format!("# from us\n[{FIRST}]"), "under a comment"),
        (two.clone(), "old, new. Name one with the stream's `records`"),
    ] {
        assert_refused(load(&stream(""), input), cause);
    }
    assert_clean(&stream("records: new"), two);

    let either = r#"{"id": "request", "results": [{"id": "a"}]}"#;
    let ids = |more| load(&stream_of(&format!("{{fields: {{id: text}}, {more}}}")), either);
    assert!(ids("").unwrap().receipt.warnings[0].contains("if the rows are the items of `results`"));
    let wrapped = r#"{"id": "request", "people": [{"id": "a", "name": "b"}]}"#;
    let people = stream_of("{fields: {id: text, name: text}}");
    assert_refused(load(&people, wrapped), "people, `.` (the whole)");
    assert_eq!(load(&people, wrapped.replace("people", "results")).unwrap().rows(), ["a|b"]);
    assert_eq!(["records: results", "records: ."].map(|more| ids(more).unwrap().rows()), [["a"], ["request"]]);
}

#[test]
fn a_message_is_one_record_whatever_it_holds() {
    let stream = stream_of("{fields: {id: int, name: text, amount: {type: int, required: true}}}");
    let load = new_load(&stream, LoadSource::Kafka);
    let mut messages = Messages::new(&stream, &load, &options());
    let items = r#""items": [{"id": 1, "name": "pen", "amount": 10}]"#;
    for own in [r#""id": 7, "amount": 30"#, r#""id": 8"#] {
        messages.push("orders", format!("{{{own}, {items}}}").as_bytes()).unwrap();
    }
    let chunk = messages.finish().unwrap();
    assert_eq!((show(&chunk.rows, &["id", "amount"]), chunk.rejects.num_rows()), (vec!["7|30".to_owned()], 1));
}

#[test]
fn a_path_in_from_beats_the_fields_own_name_in_every_record() {
    let stream = stream_of("{fields: {id: {type: int, from: [user.id]}}}");
    let records = "{\"id\": 1, \"user\": {\"id\": 7}}\n{\"id\": 2, \"user\": null}";
    assert_eq!(load(&stream, records).unwrap().rows(), ["7", ""]);
}

#[test]
fn the_cells_of_a_reject_read_the_same_when_they_are_replayed() {
    let fields = "{rate: {type: int, from: [Rate %]}, rate_2: {type: int, from: [rate]}, day: date}";
    let strict = stream_of(&format!("{{fields: {fields}, checks: [rate > 5]}}"));
    let cells = load(&strict, "Rate %,rate,day\n5,70,45413").unwrap().rejects(&["cells"]).concat();
    let lenient = stream_of(&format!("{{fields: {fields}}}"));
    let replay = new_load(&lenient, LoadSource::Replay);
    let survey = Survey::of(&lenient, &cells.into_bytes().into(), &replay, &options()).unwrap();
    let rows = survey.reader().unwrap().next_chunk(&replay).unwrap().rows;
    assert_eq!(show(&rows, &["rate", "rate_2", "day"]), ["5|70|2024-05-01"]);
}
