use std::fs;

use crate::harness::{contains, lake_by_log, python};
use crate::run::Folder;

const SHOP: &str = "
name: my-shop
streams:
  sales: {time: at, sync_deletes: true, fields: {at: date, order: int, tags: list}}
  stores: {primary_key: id, history: 1d, fields: {id: int, name: text}}
windows:
  daily: {from: sales, tumble: 1d, retain: 3650d, select: {total: sum(\"order\")}}
";

fn query(folder: &Folder, sql: &str, flags: &[&str]) -> Vec<String> {
    folder.run(&[&["query", sql, "--format", "csv"], flags].concat()).lines().split_off(1)
}

#[test]
fn a_run_compacts_expires_marks_and_follows_a_removed_folder() {
    let (folder, files) = (Folder::new(SHOP), Vec::from_iter((1..=9).map(|number| format!("sales={number}.csv"))));
    (1..=9).for_each(|number| folder.write(&format!("{number}.csv"), format!("2024-01-01,{number},a\n1990-01-01,1,b")));
    folder.load(&Vec::from_iter(files.iter().map(String::as_str)));
    assert_eq!(folder.read("my-shop.sales", "SELECT count(*), count(DISTINCT _offset) FROM t"), ["18,18"]);
    assert_eq!(folder.read("my-shop.daily", "SELECT window_date, total FROM t"), ["2024-01-01,45"]);
    assert!(folder.table("my-shop.daily").join("window_date=2024-01-01/_SUCCESS").exists());
    let runs = "SELECT name, count(*), sum(row_count) FROM tidemark.runs GROUP BY 1 ORDER BY 1";
    assert_eq!(query(&folder, runs, &[]), ["compact,1,18", "load,9,18", "retain,1,1"]);
    folder.run(&["audit", "."]).lines();

    let ddl = folder.run(&["ddl", "my-shop", "--dialect", "duckdb"]).lines().join("\n");
    contains(&ddl, "delta_scan(").unwrap();
    let plain: Vec<_> = ddl.split(';').filter(|statement| !statement.contains("\"stores")).collect();
    let sql = r#"SELECT sum("order"), max(tags), (SELECT total FROM "my-shop".daily), (FROM "my-shop".daily_late SELECT count(*)) FROM "my-shop".sales"#;
    assert_eq!(python(&[sql, "--first", &plain.join(";")]).lines(), ["54,[b],45,0"]);

    let listed = folder.run(&["partitions", "list", "my-shop.sales"]).lines().remove(1);
    let cells: Vec<_> = listed.split_whitespace().collect();
    assert_eq!(cells[2..5], ["active", "1", "18"]);
    fs::remove_dir_all(folder.table("my-shop.sales").join(format!("ingest_date={}", cells[1]))).unwrap();
    assert_eq!(folder.load(&["sales=9.csv"])[0]["duplicate"], false);
    assert_eq!(folder.read("my-shop.sales", "SELECT count(*) FROM t"), ["2"]);
    assert_eq!(folder.read("my-shop.daily", "SELECT window_date, total FROM t"), ["2024-01-01,54"]);
    folder.run(&["audit", "."]).lines();
}

#[test]
fn a_table_with_history_is_read_as_it_was_and_one_without_says_so() {
    let folder = Folder::new(SHOP);
    [("a.csv", "1,One"), ("b.csv", "1,Uno"), ("s.csv", "2024-01-01,1,a")]
        .iter()
        .for_each(|(name, rows)| folder.write(name, rows));
    folder.load(&["stores=a.csv", "sales=s.csv"]);
    let between = tidemark_types::Timestamp::now().to_string();
    folder.load(&["stores=b.csv"]);
    folder.run(&["partitions", "drop", "my-shop.stores", &between[..10]]).lines();
    folder.load(&["sales=s.csv"]);

    let names = r#"SELECT name FROM "my-shop".stores"#;
    assert_eq!(
        [&[][..], &["--as-of", "2"], &["--as-of", &between]].map(|flags| query(&folder, names, flags).concat()),
        ["", "Uno", "One"]
    );
    assert_eq!(query(&folder, r#"SELECT count(*) FROM "my-shop"."stores$versions@2""#, &[]), ["2"]);
    assert_eq!(lake_by_log(&folder.table("my-shop.stores"), "SELECT count(*) FROM t"), ["0"]);
    contains(&folder.run(&["history", "my-shop.stores"]).lines()[1], "delete").unwrap();
    folder.run(&["query", names, "--as-of", "9"]).fails_with("no such version");
    folder.run(&["query", r#"FROM "my-shop"."sales@0""#]).fails_with("give it `history: 7d`");
    folder.run(&["audit", "."]).lines();
}
