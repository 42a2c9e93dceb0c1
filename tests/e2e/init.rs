//! `tidemark init --from`.

use std::process::Command;

use crate::harness::{Ran, contains};
use crate::run::Folder;

const SALES: &str = "\
Zip;Order ID;Stadt ${HOME};Date;created at;Paid?;Price;Menge;Share;Runtime;Score;select;ingest_date;;Город
01067;007;Köln;25.12.2024;1700000000;yes;1.234,50 €;1.200;5%;149 min;***;a;x;1;α
10115;12;Köln;01.02.2024;1700000001;no;3,00 €;7;7,5%;N/A;-0,5;a;y;2;β
10117;13;Bonn;02.02.2024;1700000002;;4 €;NA;0%;90 min;2;b;z;3;γ
";

#[test]
fn a_pipeline_from_a_file_has_the_right_types_and_works_as_it_stands() {
    let folder = Folder::new("");
    folder.write("Sales 2024-12-31.csv", SALES);
    let said = folder.run(&["init", "My Shop", "--from", "Sales 2024-12-31.csv"]).lines().join("\n");
    contains(&said, "3 rows, 3 accepted, 0 rejected").unwrap();
    contains(&said, "tidemark run 'My Shop' --input sales='Sales 2024-12-31.csv'").unwrap();
    folder.run(&["run", "My Shop", "--input", "sales=Sales 2024-12-31.csv"]).lines();

    let described = folder.read(
        "my_shop.sales",
        "SELECT column_name || ' ' || column_type FROM (DESCRIBE FROM t) WHERE column_name NOT LIKE '\\_%' ESCAPE '\\'",
    );
    assert_eq!(
        described[..15].join(", "),
        "zip VARCHAR, order_id VARCHAR, stadt_home VARCHAR, date DATE, created_at TIMESTAMP WITH TIME ZONE, paid BOOLEAN, \
         price DECIMAL(18,2), menge BIGINT, share DOUBLE, runtime BIGINT, score DOUBLE, select VARCHAR, \
         c_ingest_date VARCHAR, column_14 BIGINT, column_15 VARCHAR"
    );
    let first =
        "SELECT zip, order_id, date, price, menge, share, runtime, score, column_15, _file_date FROM t WHERE _line = 2";
    assert_eq!(folder.read("my_shop.sales", first), ["01067,007,2024-12-25,1234.50,1200,0.05,149,,α,2024-12-31"]);
    assert_eq!(folder.read("my_shop.sales_daily", "SELECT count(*), sum(sum_price) FROM t"), ["3,1241.50"]);
    folder.run(&["init", "My Shop", "--from", "Sales 2024-12-31.csv"]).fails_with("exists");
}

#[test]
fn a_real_ambiguity_is_named_and_left_to_the_user() {
    let folder = Folder::new("");
    folder.write("a.csv", "day,weight\n01/02/2024,1.234\n03/04/2024,2.000\n");
    contains(
        &folder.run(&["init", "p", "--from", "a.csv"]).lines().join("\n"),
        "`date_order: dmy` or `date_order: mdy`",
    )
    .unwrap();
    folder.run(&["run", "p", "--input", "a.csv"]).fails_with("date_order");
    let written = std::fs::read_to_string(folder.path("p/pipeline.yaml")).unwrap();
    folder.write("p/pipeline.yaml", written.replace("# date_order: mdy", "date_order: mdy"));
    folder.run(&["run", "p", "--input", "a.csv"]).lines();
    assert_eq!(folder.read("p.a", "SELECT day, weight FROM t ORDER BY 1"), ["2024-01-02,1.234", "2024-03-04,2.0"]);
}

const TYPED_FILES: &str = "
import datetime, decimal, openpyxl, pyarrow, pyarrow.parquet
columns = {'exact': [decimal.Decimal('12345678901234.5678')], 'version': ['1.10'], 'land': ['NO'],
           'ts': ['2024-01-15T10:30:00Z'], 'spark': [datetime.datetime(2024, 1, 15, 10, 30)]}
pyarrow.parquet.write_table(pyarrow.table(columns), 'a.parquet', use_deprecated_int96_timestamps=True, store_schema=False)
book = openpyxl.Workbook()
for row in [['version', 'exact'], ['2', '=1+1']]:
    book.active.append(row)
book.save('b.xlsx')
";

#[test]
fn what_a_file_declares_is_kept_and_a_formula_without_its_result_is_not_null() {
    let folder = Folder::new("");
    Ran::of(Command::new("python3").args(["-c", TYPED_FILES]).current_dir(folder.path(""))).lines();
    folder.run(&["init", "p", "--from", "a.parquet"]).lines();
    let written = std::fs::read_to_string(folder.path("p/pipeline.yaml")).unwrap();
    assert!(!written.contains("epoch"), "{written}");
    folder.write("p/pipeline.yaml", written.replace("# timezone", "timezone").replace("time: ts", ""));
    folder.run(&["run", "p", "--input", "a.parquet"]).lines();
    assert_eq!(
        folder.read("p.a", "SELECT exact, version, land, spark FROM t"),
        ["12345678901234.5678,1.10,NO,2024-01-15 10:30:00+00"]
    );
    folder.run(&["run", "p", "--input", "b.xlsx"]).fails_with("#UNCALCULATED");
}
