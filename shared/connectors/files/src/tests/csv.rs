use encoding_rs::{GBK, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1254};

use super::*;

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let rows = CLEAN.split_once('\n').unwrap().1;
    let variants: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        rows.into(),
        CLEAN.trim_end().into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        WINDOWS_1252.encode(CLEAN).0.into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', "\r\r\n").into(),
        format!("{CLEAN}\x1a").into(),
        CLEAN.replace('\n', ",,\n\n,,,\n").into(),
        format!("Sales report\n\n{CLEAN}").into(),
        format!("Sales,by city,May,2025\nCity:,all\n{CLEAN}").into(),
        format!("# city, code\n# made by \"us\", today, at, noon\n{}", CLEAN.replace("\nW", "\n#\n// fixed\nW")).into(),
        format!("# a comment\n{rows}").into(),
        format!("#{CLEAN}").into(),
        format!("```csv\n{CLEAN}```").into(),
        CLEAN.replacen('\n', "\n----,----,----,--\n", 1).into(),
        CLEAN.replacen("city", "\"city\"", 1).replace("\n\"K", "\n\"1\",\"K").replace("\nW", "\n\"2\",W").into(),
        format!("{CLEAN}Total,,3,\n\nFigures are provisional, and may change\nAsk Ann").into(),
        format!("{CLEAN}Source: our tills,,,\n(2 rows)\n").into(),
        format!("Sales\n{}", CLEAN.replace("\nWindhoek", "\nSales\n\u{feff}\"city\",CODE,sold,at\nWindhoek")).into(),
        "Köln, Mitte;de;3;2025-05-13T10:00Z\nWindhoek;NA;0;2025-05-13T13:30+02:00".into(),
        "sep=~\nKöln, Mitte~de~3,0~13.5.25 10:00\nWindhoek~NA~0~5/13/2025 11:30 AM".into(),
        " \"Köln, Mitte\" , DE, 3, 2025-05-13 10:00:00\nWindhoek, NA, 0, 2025-05-13 11:30:00".into(),
        "AT\t Sold \tid\tＣóde\ttown\n2025-05-13 10:00\t3\t1\tDE\tKöln, Mitte\n2025-05-13 11:30\t0\t2\tNA\tWindhoek"
            .into(),
    ];
    variants.into_iter().for_each(|input| drop(assert_clean(&stream(""), input)));
}

#[test]
fn a_bad_row_is_rejected_with_its_line_column_and_text_and_the_rest_go_on() {
    let input = b"city,code,sold,at\n\"two\nlines\",A,1,2025-05-13\nx,B,-7,2025-05-13\nx,,1,2025-05-13\nx,C,1\n\
        x,y,D,1,2025-05-13\n\"open,E,1,2025-05-13\nK\xf6ln,F,1,2025-05-13\nx\0,G,1,2025-05-13\nx,H,1,2031-01-01\n\
        \"K\xc3\xb6ln\",I,1,2025-05-13\n#1 hit,J,1,2025-05-13\nnot a row\n";
    let loaded = load(&stream(""), input).unwrap();
    assert_eq!(
        show(&loaded.chunks[0].rows, &["_line", "code", "_file_date"]),
        ["2|A|2025-09-07", "12|I|2025-09-07", "13|J|2025-09-07"]
    );
    assert_eq!(
        loaded.rejects(&["_line", "code", "column", "original"]),
        [
            "4|rule|sold|x,B,-7,2025-05-13",
            "5|required|code|x,,1,2025-05-13",
            "6|shape|at|x,C,1",
            "7|shape||x,y,D,1,2025-05-13",
            "8|shape||\"open,E,1,2025-05-13",
            r"9|encoding|city|K\xF6ln,F,1,2025-05-13",
            r"10|type|city|x\x00,G,1,2025-05-13",
            "11|future|at|x,H,1,2031-01-01",
            "14|shape|code|not a row",
        ]
    );
    let first = RowError {
        line: 4,
        column: Some("sold".into()),
        value: Some("-7".into()),
        reason: "must be at least 0".into(),
    };
    assert_eq!((loaded.receipt.received, loaded.receipt.rejected, &loaded.receipt.errors[0]), (12, 9, &first));
}

#[test]
fn the_receipt_names_what_was_left_out_and_how_complete_each_field_is() {
    let receipt = load(&stream(""), "Sales\nplace,code,sold,at\nx,DE,1,2025-05-13\nNote: none").unwrap().receipt;
    assert_eq!((receipt.ignored_columns, receipt.missing_columns), (vec!["place".to_owned()], vec!["city".to_owned()]));
    assert_eq!(
        receipt.skipped.iter().map(|each| (each.line, &*each.text)).collect::<Vec<_>>(),
        [(1, "Sales"), (4, "Note: none")]
    );
    let receipt = load(&stream(""), format!("{CLEAN},FR,1,2025-05-13\n,,1,2025-05-13")).unwrap().receipt;
    assert_eq!([receipt.completeness["city"], receipt.completeness["code"]], [0.6666, 1.0]);
}

#[test]
fn a_code_page_is_found_wherever_its_first_letter_is_or_else_asked_for() {
    let places = [
        (WINDOWS_1252, "Curaçao"),
        (WINDOWS_1252, "Côte d’Ivoire"),
        (WINDOWS_1252, "£1.50"),
        (WINDOWS_1252, "Tromsø"),
        (WINDOWS_1252, "Forlì 5 µg/m³ naïve"),
        (WINDOWS_1254, "Eskişehir Muğla"),
        (WINDOWS_1250, "Łódź Śródmieście"),
        (WINDOWS_1251, "Нижний Новгород"),
        (SHIFT_JIS, "東京都ポートアイランド"),
        (GBK, "中华人民共和国北京市"),
    ];
    for (encoding, place) in places {
        let loaded = load(&stream(""), encoding.encode(&format!("{place},DE,1,2025-05-13")).0).unwrap();
        assert_eq!(show(&loaded.chunks[0].rows, &["city"]), [place]);
    }
    let late = format!("{}Köln,DE,1,2025-05-13", format!("{:200},DE,1,2025-05-13\n", "x").repeat(11_000));
    let loaded = load(&stream(""), WINDOWS_1252.encode(&late).0).unwrap();
    assert_eq!((loaded.receipt.rejected, loaded.read_as().encoding.as_deref()), (0, Some("windows-1252")));

    for too_little in ["Plzeň Děčín", "12 zł Gdańsk"] {
        assert_refused(load(&stream(""), WINDOWS_1250.encode(&format!("{too_little},X,1,2025-05-13")).0), "not clear");
    }
    let mac = |line_end| MACINTOSH.encode(&format!("Côte,CI,1,2025-05-13{line_end}")).0.into_owned();
    assert_refused(load(&stream(""), mac("\n")), "csv: {encoding:");
    for (stream, line_end) in [(stream(""), "\r"), (stream("csv: {encoding: macintosh}"), "\n")] {
        assert_eq!(show(&load(&stream, mac(line_end)).unwrap().chunks[0].rows, &["city"]), ["Côte"]);
    }
}

#[test]
fn a_stray_quote_swallows_no_row() {
    let loaded = load(&stream(""), "\"Big,A,1,2025-05-13\nx,B,1,2025-05-13\n12\",C,1,2025-05-13").unwrap();
    assert_eq!(
        (show(&loaded.chunks[0].rows, &["code"]), loaded.rejects(&["_line", "code"])),
        (vec!["B".into(), "C".into()], vec!["1|shape".into()])
    );

    let titles = stream_of("{fields: {title: text, year: int}}");
    let bare =
        load(&titles, "title\tyear\n\"Giliap\t1975\n\"Hamlet\"\t1990\n\"Weird Al\" Live\t2003\n12\"\t2001").unwrap();
    assert_eq!(bare.rows(), ["\"Giliap|1975", "\"Hamlet\"|1990", "\"Weird Al\" Live|2003", "12\"|2001"]);
    assert_eq!(bare.read_as().quotes, Some(false));
    assert_eq!(load(&titles, "title\tyear\n\"a\tb\"\t1\n\"12\"\"\"\t2").unwrap().rows(), ["a\tb|1", "12\"|2"]);
}

#[test]
fn columns_can_be_told_apart_in_any_script_and_when_their_names_are_alike_or_missing() {
    let stream = stream_of(
        r#"{fields: {a: {from: [город]}, b: {from: ["n (2)"]}, c: {from: [column 1]}, rate: int, share: {from: ["rate %"]}}}"#,
    );
    assert_eq!(load(&stream, ",n,ГОРОД:,n,rate %\n1,2,3,4,5").unwrap().rows(), ["3|4|1||5"]);
}

#[test]
fn a_file_that_cannot_be_read_is_refused_with_the_cause() {
    let unclosed = format!("{CLEAN}\"x,DE,1,2025-05-13\n{}", "x,DE,1,2025-05-13\n".repeat(70_000));
    let (reordered, wide) =
        (format!("{CLEAN}code,city,sold,at\nDE,x,1,2025-05-13"), format!("{CLEAN}{}x", ",".repeat(20_000)));
    let cases: [(&[u8], &str); 14] = [
        (b"", "empty"),
        (b" \n\r\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "the workbook is damaged"),
        (b"\n<!DOCTYPE html>", "HTML"),
        (b"city,code,at\nx,DE,2025-05-13", "missing the required column sold; it has: city, code, at"),
        (b"Ort,Land,Menge,Zeit\nx,DE,1,2025-05-13", "names none of the columns"),
        (b"Bericht\nOrt,Land,Menge,Zeit\nx,DE,1,2025-05-13", "line 2 looks like a header"),
        (b"city,code,sold,sold,at\n", "two columns for `sold`"),
        (b"x,DE,3\ny,FR,4", "3 cells where 4 are expected"),
        (b"city,code,sold,atx,DE,3,2025-05-13", "--data-binary"),
        (unclosed.as_bytes(), "line 4 is longer than 1048576 bytes"),
        (reordered.as_bytes(), "line 4 repeats the header with its columns in another order"),
        (wide.as_bytes(), "--max-columns"),
    ];
    cases.into_iter().for_each(|(input, cause)| assert_refused(load(&stream(""), input), cause));
}

#[test]
fn a_long_file_comes_in_chunks_and_its_first_quote_may_come_late() {
    let input =
        format!("{}\"a, b\",DE,1,2025-05-13\n", "some city or other,DE,1,2025-05-13 10:00:00\r\n".repeat(70_000));
    let Loaded { receipt, chunks } = load(&stream(""), input).unwrap();
    assert_eq!((receipt.accepted, receipt.status, chunks.len()), (70_001, Status::Loaded, 3));
    assert_eq!(show(&chunks[2].rows, &["_line", "city"]).last().unwrap(), "70001|a, b");
}

#[test]
fn a_file_name_gives_a_date_only_where_it_is_clear() {
    let date = |name, more| {
        crate::file_date::of(name, &stream(more)).map(|days| Timestamp::from_days(days).to_string()[..10].to_owned())
    };
    for name in ["movies_20250907.csv", "2025-09-07.csv.gz", "v2_2025_09_07T10.csv", "x/a20250907120000"] {
        assert_eq!(date(name, "").unwrap(), "2025-09-07", "{name}");
    }
    assert_eq!(
        ["03-09-2023.csv", "part-00000001.csv", "20250907/a.csv"].map(|name| date(name, "")),
        [None, None, None]
    );
    assert_eq!(date("03-09-2023.csv", "date_order: mdy").unwrap(), "2023-03-09");
}

#[test]
fn a_last_row_that_could_be_data_is_a_footnote_only_on_good_evidence() {
    let films = stream_of("{fields: {title: text, gross: int}}");
    let last = |end: &str| load(&films, format!("title,gross\nUp,1\nCars,2\n{end}")).unwrap().rows().pop().unwrap();
    assert_eq!(["Total,3", "Total,3\nSource: us", "\nAll figures are in dollars", "(2 rows)"].map(last), ["Cars|2"; 4]);
    assert_eq!(
        ["Total,77", "Mission: Impossible,", "Source Code,", "\nToy Story,"].map(last),
        ["Total|77", "Mission: Impossible|", "Source Code|", "Toy Story|"]
    );
}

#[test]
fn a_subtotal_gets_a_warning_only_if_a_row_follows_it() {
    let sales = stream_of("{fields: {region: text, product: text, units: int}}");
    let receipt = |end: &str| {
        load(&sales, format!("region,product,units\nSouth,A,7\nSouth,B,3\nSubtotal,,10\n{end}")).unwrap().receipt
    };
    let in_the_middle = receipt("West,A,1\n");
    assert_eq!(in_the_middle.received, 4);
    assert_eq!(in_the_middle.warnings, ["line 4 looks like a total, and was read as a row; `where` can drop it"]);
    let at_the_end = receipt("");
    assert_eq!((at_the_end.received, at_the_end.warnings.len()), (2, 0));
}

#[test]
fn more_than_fifty_footnotes_are_all_rows() {
    let rows_and_skipped = |notes: usize, end: &str| {
        let receipt = load(&stream(""), format!("{CLEAN}{}{end}", "* note\n".repeat(notes))).unwrap().receipt;
        (receipt.received, receipt.skipped.len())
    };
    assert_eq!(rows_and_skipped(50, ""), (2, 50));
    assert_eq!(rows_and_skipped(51, ""), (53, 0));
    assert_eq!(rows_and_skipped(60, ""), (62, 0));
    assert_eq!(rows_and_skipped(60, "Oslo,NO,1,2025-05-13 12:00:00\n* note\n"), (63, 1));
}

#[test]
fn with_no_type_to_go_by_a_header_shows_by_being_unlike_its_column() {
    let people = stream_of("{fields: {name: text, city: text}}");
    assert_refused(load(&people, "first,town\nann,Rome\nbob,Oslo"), "it has: first, town");
    assert_eq!(load(&people, "cy,Bonn\nann,Rome\nbob,Oslo").unwrap().receipt.accepted, 3);
    assert_eq!(load(&stream_of("{fields: {change: int}}"), "Change %,Change\n1,2").unwrap().rows(), ["2"]);
    assert_eq!(load(&stream_of("{fields: {amount: float}}"), "amount\n1,5\n2,75").unwrap().rows(), ["1.5", "2.75"]);
}
