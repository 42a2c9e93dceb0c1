//! Workbooks, and files from other writers than Arrow's, are in the end-to-end tests.

use std::io::{Cursor, Write};

use arrow::array::{ArrayRef, Float64Array, StringArray, TimestampMillisecondArray};
use zip::write::SimpleFileOptions;

use super::*;

pub(super) fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).and_then(|()| encoder.finish()).unwrap()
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
    for bomb in [gzip(&blank), zstd::encode_all(blank.as_bytes(), 1).unwrap(), zip(&[("a", blank.as_bytes())])] {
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
