use super::*;

#[test]
fn cleaning_applies_in_order_and_a_value_that_does_not_parse_never_becomes_null() {
    let stream = stream_of(
        r#"{fields: {verdict: {strip: /, default: Unknown}, minutes: {type: int, extract: '(\d+) min'}, tags: {type: list, separator: "|", case: lower}, score: {type: float, nulls: ["***"]}}}"#,
    );
    let loaded = load(
        &stream,
        "verdict,minutes,tags,score\n/Hit ,149 min,A| B,N/A\n,-,NA,***\nNA,,\\N,null\nx,long,,1\nx,,,n.a.",
    )
    .unwrap();
    assert_eq!(loaded.rows(), ["Hit|149|[a, b]|", "Unknown||[na]|", "NA|||"]);
    assert_eq!(loaded.rejects(&["code", "column"]), ["rule|minutes", "type|score"]);
}

#[test]
fn derive_where_and_checks_judge_each_row_alone() {
    let stream = stream(
        "derive: {share: 12 / sold, twice: share * 2}\n    where: city <> 'skip'\n    checks: {small: twice < 20}",
    );
    let loaded =
        load(&stream, "a,A,4,2025-05-13\nb,B,0,2025-05-13\nskip,C,0,2025-05-13\n,D,1,2025-05-13\ne,E,1,2025-05-13")
            .unwrap();
    assert_eq!(show(&loaded.chunks[0].rows, &["code", "share", "twice"]), ["A|3|6"]);
    assert_eq!(loaded.rejects(&["_line", "code", "column"]), ["2|expression|share", "5|check|"]);
    assert_eq!((loaded.receipt.filtered, &*loaded.receipt.errors[1].reason), (2, "fails the check `small`"));

    let listed = stream_of("{primary_key: [a, b], checks: [b <= c], fields: {a: text, b: int, c: int}}");
    assert_eq!(
        load(&listed, "x,1,\nx,2,1\n,1,1").unwrap().rejects(&["reason"]),
        ["fails the check `b <= c`", "is required, as the primary key"]
    );
}

#[test]
fn a_key_too_long_for_an_index_is_rejected() {
    let loaded = load(&stream(""), format!("x,{},1,2025-05-13", "K".repeat(2001))).unwrap();
    assert_eq!(
        (loaded.rejects(&["code", "column"]), loaded.receipt.status),
        (vec!["too_long|code".into()], Status::Failed)
    );
}

#[test]
fn too_many_invalid_rows_refuse_the_whole_load_however_late_they_come() {
    let input = format!("{}x,DE,-1,2025-05-13\nx,DE,-1,2025-05-13", "x,DE,1,2025-05-13\n".repeat(39_998));
    for limit in ["on_invalid: refuse", "max_invalid: 1", "max_invalid: 0.004%"] {
        assert_refused(load(&stream(limit), &input), "2 of 40000 rows are invalid");
    }
    for limit in ["max_invalid: 1", "max_invalid: 34%", "max_invalid: 0.34"] {
        assert_eq!(load(&stream(limit), format!("{CLEAN}x,DE,-1,2025-05-13")).unwrap().receipt.rejected, 1);
    }
    assert_refused(load(&stream("load: replace"), "x,DE,-1,2025-05-13"), "they replace nothing");
}

#[test]
fn each_message_is_read_by_itself() {
    let stream = stream("");
    let load = new_load(&stream, LoadSource::Kafka);
    let mut messages = Messages::new(&stream, &load, &options());
    for (offset, message) in
        [json::FIRST, "x,DE,1,25/12/2024", "x;DE;1;01/02/2024", "junk", CLEAN].into_iter().enumerate()
    {
        messages.push(&format!("t/0@{offset}"), message.as_bytes()).unwrap();
    }
    let chunk = messages.finish().unwrap();
    assert_eq!(
        show(&chunk.rows, &["_line", "_file_name", "sold"]),
        ["1|t/0@0|3", "2|t/0@1|1", "5|t/0@4|3", "6|t/0@4|0"]
    );
    assert_eq!(show(&chunk.rejects, &["_file_name", "original"]), ["t/0@2|x;DE;1;01/02/2024", "t/0@3|junk"]);
    assert!(chunk.errors[0].reason.contains("date_order"));

    let users = stream_of("{fields: {user: text, role: text}}");
    let load = new_load(&users, LoadSource::Kafka);
    let mut messages = Messages::new(&users, &load, &options());
    ["user,role", "bob,user"].iter().for_each(|message| messages.push("t", message.as_bytes()).unwrap());
    assert_eq!(show(&messages.finish().unwrap().rejects, &["original"]), ["bob,user"]);
}

#[test]
fn inferring_a_schema_needs_no_pipeline() {
    let columns =
        |input: &str| InferredSchema::of(&input.as_bytes().to_vec().into(), &options()).unwrap().columns.join("|");
    for (input, expected) in [
        (CLEAN, "city|code|sold|at"),
        ("Report\n# by us, today\n\nid;price;\n1;2,5;\n2;3,5;", "id|price"),
        ("# x,y\n1,2\n3,4", "# x|y"),
        (",a,a\n0,x,y\n1,x,y", "column 1|a (1)|a (2)"),
        ("id,genres\n1,A|B\n2,C|D\n3,E|F", "id|genres"),
        ("name\nAnn\nBob", "name"),
        ("amount\n1,5\n2,75", "amount"),
        (
            "Konto;DE12\nVon;01.01.2024\nBis;31.01.2024\nSaldo;5,00\n\nTag;Text;Betrag\n02.01.2024;Miete;-5,00",
            "Tag|Text|Betrag",
        ),
        ("country,2019,2020\nIT,1,2", "country|2019|2020"),
        ("1,5;x\n2,5;y", "column 1|column 2"),
        (r#"{"n": 2, "data": [{"a": null}, {"a": {"b": 1}, "c": [1]}]}"#, "a.b|c"),
    ] {
        assert_eq!(columns(input), expected, "{input}");
    }
    assert_eq!(
        ["FilmID", "PULocationID", "Brébeuf (n/a)", "IMDb Rating", "город"].map(|header| ascii_words(header).join("_")),
        ["film_id", "pu_location_id", "brebeuf_n_a", "imdb_rating", ""]
    );
}
