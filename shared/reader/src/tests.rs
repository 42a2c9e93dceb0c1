use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use rand::prelude::*;
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_values::{Timestamp, printable};

use super::*;

const FIELDS: &str = "
    key: code
    time: at
    fields:
      city: {from: [Town]}
      code: {required: true, case: upper}
      sold: {type: int, required: true, min: 0}
      at: {type: timestamp, required: true}
";

const CLEAN: &str = "city,code,sold,at\n\"Köln, Mitte\",DE,3,2025-05-13 10:00:00\nWindhoek,NA,0,2025-05-13 11:30:00\n";

fn stream(more: &str) -> Arc<Stream> {
    let text = format!("name: p\nstreams:\n  s:{FIELDS}    {more}");
    Pipeline::parse(&text, Path::new("test")).unwrap().streams.remove(0)
}

struct Loaded {
    receipt: Receipt,
    chunks: Vec<Chunk>,
}

fn load(stream: &Arc<Stream>, input: impl AsRef<[u8]>) -> Result<Loaded, ReadError> {
    let open = || Reader::open(Arc::clone(stream), input.as_ref());
    let survey = open()?.survey()?;
    let arrived = Timestamp::from_micros(1_750_000_000_000_000);
    let origin = Origin { source: "test".into(), file_name: None, digest: String::new(), bytes: 0, arrived };
    let (mut load, mut reader, mut chunks) = (Load::new(uuid::Uuid::nil(), stream, origin), open()?, Vec::new());
    while !load.is_done() {
        let chunk = reader.next_chunk(&load)?;
        load.absorb(&chunk, &survey);
        chunks.push(chunk);
    }
    assert_eq!((survey.rows, survey.is_one_chunk), (load.receipt.received, chunks.len() == 1));
    Ok(Loaded { receipt: load.receipt, chunks })
}

fn refusal(input: impl AsRef<[u8]>) -> String {
    match load(&stream(""), input) {
        Err(ReadError::Refused(refusal)) => refusal.to_string(),
        other => panic!("not refused: {:?}", other.map(|loaded| loaded.receipt)),
    }
}

fn show(rows: &RecordBatch, columns: &[&str]) -> Vec<String> {
    let cell = |name: &&str, row| array_value_to_string(rows.column_by_name(name).unwrap(), row).unwrap();
    (0..rows.num_rows()).map(|row| columns.iter().map(|name| cell(name, row)).collect::<Vec<_>>().join("|")).collect()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let rows = CLEAN.split_once('\n').unwrap().1;
    let variants: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        rows.into(),
        CLEAN.trim_end().into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16(&format!("\u{feff}{CLEAN}")),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', ",,\n\n,,,\n").into(),
        format!("Sales report\n\n{CLEAN}").into(),
        CLEAN.replace("\nWindhoek", "\ncity,code,sold,at\nWindhoek").into(),
        "Köln, Mitte;de;3;2025-05-13T10:00Z\nWindhoek;NA;0;2025-05-13T13:30+02:00".into(),
        " \"Köln, Mitte\" , DE, 3, 2025-05-13 10:00:00\nWindhoek, NA, 0, 2025-05-13 11:30:00".into(),
        "AT\t Sold \tid\tCode\ttown\n2025-05-13 10:00\t3\t1\tDE\tKöln, Mitte\n2025-05-13 11:30\t0\t2\tNA\tWindhoek"
            .into(),
    ];
    for input in variants {
        let loaded = load(&stream(""), &input).unwrap();
        assert_eq!(
            (show(&loaded.chunks[0].rows, &["city", "code", "sold", "at"]), loaded.receipt.received),
            (vec!["Köln, Mitte|DE|3|2025-05-13T10:00:00Z".into(), "Windhoek|NA|0|2025-05-13T11:30:00Z".into()], 2),
            "{}",
            printable(&input)
        );
    }
}

#[test]
fn a_bad_row_is_rejected_with_its_line_column_and_text_and_the_rest_go_on() {
    let input = b"city,code,sold,at\n\"two\nlines\",A,1,2025-05-13\nx,B,-7,2025-05-13\nx,,1,2025-05-13\nx,C,1\n\
        x,y,D,1,2025-05-13\n\"open,E,1,2025-05-13\nK\xf6ln,F,1,2025-05-13\nx\0,G,1,2025-05-13\nx,H,1,2031-01-01\n\
        \"last\",I,1,2025-05-13\n";
    let Loaded { receipt, chunks } = load(&stream(""), input).unwrap();
    assert_eq!(show(&chunks[0].rows, &["_line", "code"]), ["2|A", "12|I"]);
    assert_eq!(
        show(&chunks[0].rejects, &["_line", "code", "column", "original"]),
        [
            "4|rule|sold|x,B,-7,2025-05-13",
            "5|required|code|x,,1,2025-05-13",
            "6|shape|at|x,C,1",
            "7|shape||x,y,D,1,2025-05-13",
            "8|shape||\"open,E,1,2025-05-13",
            r"9|encoding|city|K\xF6ln,F,1,2025-05-13",
            r"10|type|city|x\x00,G,1,2025-05-13",
            "11|future|at|x,H,1,2031-01-01",
        ]
    );
    let first = RowError {
        line: 4,
        column: Some("sold".into()),
        value: Some("-7".into()),
        reason: "must be at least 0".into(),
    };
    assert_eq!((receipt.received, receipt.rejected, &receipt.errors[0]), (10, 8, &first));
}

#[test]
fn the_receipt_names_the_columns_that_were_ignored_and_the_fields_that_had_none() {
    let receipt = load(&stream(""), "place,code,sold,at\nx,DE,1,2025-05-13").unwrap().receipt;
    assert_eq!((receipt.ignored_columns, receipt.missing_columns), (vec!["place".to_owned()], vec!["city".to_owned()]));
}

#[test]
fn a_named_encoding_is_decoded() {
    let loaded = load(&stream("csv: {encoding: latin1}"), b"K\xf6ln,DE,1,2025-05-13").unwrap();
    assert_eq!(show(&loaded.chunks[0].rows, &["city"]), ["Köln"]);
}

#[test]
fn derive_and_where_judge_each_row_alone() {
    let stream = stream("derive: {share: 12 / sold, twice: share * 2}\n    where: city <> 'skip'");
    let input = "a,A,4,2025-05-13\nb,B,0,2025-05-13\nskip,C,0,2025-05-13\n,D,1,2025-05-13\n";
    let Loaded { receipt, chunks } = load(&stream, input).unwrap();
    assert_eq!(show(&chunks[0].rows, &["code", "share", "twice"]), ["A|3|6"]);
    assert_eq!(show(&chunks[0].rejects, &["_line", "code", "column"]), ["2|expression|share"]);
    assert_eq!((receipt.accepted, receipt.rejected, receipt.filtered), (1, 1, 2));
}

#[test]
fn a_key_too_long_for_an_index_is_rejected() {
    let loaded = load(&stream(""), format!("x,{},1,2025-05-13", "K".repeat(2001))).unwrap();
    assert_eq!(show(&loaded.chunks[0].rejects, &["code", "column"]), ["too_long|code"]);
    assert_eq!(loaded.receipt.status, Status::Failed);
}

#[test]
fn a_file_that_cannot_be_read_is_refused_with_the_cause() {
    let unclosed = format!("{CLEAN}\"x,DE,1,2025-05-13\n{}", "x,DE,1,2025-05-13\n".repeat(70_000));
    let cases: [(&[u8], &str); 11] = [
        (b"", "empty"),
        (b" \n\r\n", "empty"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "binary"),
        (b"[ {\"city\": 1} ]", "JSON"),
        (b"city,code,at\nx,DE,2025-05-13", "missing the required column sold; it has: city, code, at"),
        (b"Ort,Land,Menge,Zeit\nx,DE,1,2025-05-13", "names none of the columns"),
        (b"city,code,sold,sold,at\n", "two columns for `sold`"),
        (b"x,DE,3\ny,FR,4", "3 cells where 4 are expected"),
        (b"city,code,sold,atx,DE,3,2025-05-13", "--data-binary"),
        (unclosed.as_bytes(), "line 4 is longer than 1 MiB"),
    ];
    for (input, cause) in cases {
        assert!(refusal(input).contains(cause), "{cause}: {}", refusal(input));
    }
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
fn damaged_input_is_always_accounted_for() {
    let (stream, mut rng) = (stream("derive: {share: 12 / sold}"), StdRng::seed_from_u64(3));
    for _ in 0..2000 {
        let mut input = CLEAN.as_bytes().to_vec();
        for _ in 0..rng.random_range(1..6) {
            let at = rng.random_range(0..input.len());
            input[at] = *b"\",\n\r;\0\xff\xc3 -0a".choose(&mut rng).unwrap();
        }
        let outcome = load(&stream, &input).map(|loaded| loaded.receipt);
        assert!(matches!(outcome, Ok(_) | Err(ReadError::Refused(_))), "{}: {outcome:?}", printable(&input));
    }
}
