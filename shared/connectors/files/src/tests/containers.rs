//! Workbooks, and files from other writers than Arrow's, are in the end-to-end tests.

use std::io::{Cursor, Write};

use arrow::array::{ArrayRef, Float64Array, StringArray, TimestampMillisecondArray};
use zip::write::SimpleFileOptions;

use super::*;

pub(super) fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).and_then(|()| encoder.finish()).unwrap()
}

fn bzip2(text: &str) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}

fn xz(text: &str) -> Vec<u8> {
    liblzma::encode_all(text.as_bytes(), 1).unwrap()
}

pub(super) fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        archive.start_file(*name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn batch(sold: f64) -> RecordBatch {
    let columns: [(_, ArrayRef); 4] = [
        ("city", Arc::new(StringArray::from(vec!["Köln, Mitte", "Windhoek"]))),
        ("code", Arc::new(StringArray::from(vec!["DE", "NA"]))),
        ("sold", Arc::new(Float64Array::from(vec![sold, 0.0]))),
        (
            "at",
            Arc::new(
                TimestampMillisecondArray::from(vec![1_747_130_400_000, 1_747_135_800_000]).with_timezone("+00:00"),
            ),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub(super) fn parquet(sold: f64) -> Vec<u8> {
    let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), batch(sold).schema(), None).unwrap();
    writer.write(&batch(sold)).and_then(|()| writer.into_inner()).unwrap()
}

pub(super) fn avro() -> Vec<u8> {
    let mut writer = arrow_avro::writer::AvroWriter::new(Vec::new(), batch(3.0).schema().as_ref().clone()).unwrap();
    writer.write(&batch(3.0)).and_then(|()| writer.finish()).unwrap();
    writer.into_inner()
}

#[test]
fn whatever_it_is_packed_in_a_file_reads_the_same() {
    let (first, rest) = CLEAN.split_at(30);
    let junk = [
        ("__MACOSX/._a.csv", &b"\0\x05\x16\x07"[..]),
        ("README.txt", b"city,code,sold,at"),
        ("logo.png", b"\x89PNG\0\0\0\r\0"),
        ("other.csv", b"a,b\n1,2"),
    ];
    for (format, compression, input) in [
        ("csv", Some("gzip"), [gzip(first), gzip(rest)].concat()),
        ("csv", Some("zstd"), zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()),
        ("csv", Some("bzip2"), [bzip2(first), bzip2(rest)].concat()),
        ("csv", Some("xz"), [xz(first), xz(rest)].concat()),
        ("csv", Some("zip"), zip(&[&junk[..], &[("d/a.csv", CLEAN.as_bytes())]].concat())),
        ("jsonl", Some("zip+gzip"), zip(&[("a.gz", &gzip(format!("{}\n{}", json::FIRST, json::SECOND)))])),
        ("parquet", None, parquet(3.0)),
        ("parquet", Some("gzip"), gzip(parquet(3.0))),
        ("avro", None, avro()),
    ] {
        let loaded = assert_clean(&stream(""), input);
        assert_eq!((&*loaded.read_as().format, loaded.read_as().compression.as_deref()), (format, compression));
    }
    assert_eq!(load(&stream(""), parquet(f64::INFINITY)).unwrap().rejects(&["column", "value"]), ["sold|inf"]);
}

#[test]
fn of_two_files_that_fit_one_must_be_named() {
    let archive = zip(&[("old.csv", b"city,code,sold,at\n"), ("d/new.csv", CLEAN.as_bytes())]);
    assert_refused(load(&stream(""), &archive), "old.csv, d/new.csv. Name one with the stream's `member`");
    assert_refused(
        load(&stream("member: x.csv"), &archive),
        "names nothing in this file, which has: old.csv, d/new.csv",
    );
    assert_eq!(assert_clean(&stream("member: new.*"), archive).read_as().member.as_deref(), Some("d/new.csv"));
}

#[test]
fn a_file_that_is_cut_short_is_refused_and_not_taken_for_a_shorter_one() {
    let long = CLEAN.repeat(3);
    for whole in [
        gzip(&long),
        bzip2(&long),
        xz(&long),
        zstd::encode_all(long.as_bytes(), 1).unwrap(),
        zip(&[("a", long.as_bytes())]),
        parquet(3.0),
        avro(),
    ] {
        for missing in [3, 25] {
            assert_refused(load(&stream(""), &whole[..whole.len() - missing]), "damaged or cut short");
        }
    }
}

#[test]
fn what_unpacks_to_too_much_is_refused() {
    let (small, blank) = (
        Options { limits: Limits { unpacked_bytes: 100_000, ..Limits::default() }, ..options() },
        format!("{CLEAN}{}", "\n".repeat(100_000)),
    );
    let endless = r#"<table:table table:name="a"><table:table-row table:number-rows-repeated="1000000">
        <table:table-cell table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>
        </table:table-row></table:table>"#;
    let ods = zip(&[("mimetype", b""), ("content.xml", endless.as_bytes())]);
    let zstd = zstd::encode_all(blank.as_bytes(), 1).unwrap();
    for bomb in [gzip(&blank), bzip2(&blank), xz(&blank), zstd, zip(&[("a", blank.as_bytes())]), ods] {
        assert_refused(load_with(&stream(""), bomb, &small), "--max-unpacked");
    }
    assert_refused(load(&stream(""), gzip(gzip(gzip(gzip(CLEAN))))), "unpack it first");
    assert_refused(load(&stream(""), gzip("x".repeat(3 << 20))), "--max-row");
}

#[test]
fn an_avro_block_with_more_rows_than_it_claims_is_refused() {
    let mut file = avro();
    let sync = file[file.len() - 16..].to_vec();
    let count = file.windows(16).position(|bytes| bytes == sync).unwrap() + 16;
    for claimed in [0, 1] {
        file[count] = 2 * claimed;
        assert_refused(load(&stream(""), &file), "rows that it claims");
    }
}

#[test]
fn an_xls_whose_few_cells_lie_far_apart_is_refused_before_it_is_read() {
    let record = |kind: u16, body: &[u8]| [&kind.to_le_bytes(), &(body.len() as u16).to_le_bytes(), body].concat();
    let (sheet, number, end) = (0x85, 0x203, 0xa);
    let records =
        [record(sheet, &12_u32.to_le_bytes()), record(end, b""), record(number, &[0xff; 14]), record(end, b"")];
    let mut file = cfb::CompoundFile::create(Cursor::new(Vec::new())).unwrap();
    file.create_stream("Workbook").unwrap().write_all(&records.concat()).unwrap();
    assert_refused(load(&stream(""), file.into_inner().into_inner()), "the xls workbook unpacks to over");
}

#[test]
fn a_typed_row_that_is_rejected_keeps_its_cells() {
    let loaded = load(&stream(""), parquet(-1.0)).unwrap();
    let row = r#"{"city":"Köln, Mitte","code":"DE","sold":-1.0,"at":"2025-05-13T10:00:00Z"}"#;
    assert_eq!(
        loaded.rejects(&["value", "reason", "original", "cells"]),
        [format!("-1.0|must be at least 0|{row}|{row}")]
    );
    assert_eq!(loaded.rows(), CLEAN_ROWS[1..]);
}

#[test]
fn typed_rows_stay_in_step_across_batches_and_chunks() {
    let numbers = Arc::new(arrow::array::Int32Array::from_iter_values(0..40_000));
    let rows = RecordBatch::try_from_iter([("n", numbers.clone() as ArrayRef), ("text", numbers)]).unwrap();
    let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    let file = writer.write(&rows).and_then(|()| writer.into_inner()).unwrap();
    let stream = stream_of(
        "{fields: {n: {type: int, max: 39998}, text: text}, checks: [CAST(n AS TEXT) = text, n + 1 = _line]}",
    );
    let receipt = load(&stream, file).unwrap().receipt;
    assert_eq!((receipt.accepted, receipt.errors[0].value.as_deref()), (39_999, Some("39999")));
}
