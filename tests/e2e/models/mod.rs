//! Models, checks, exports and the query route.

mod checks;
mod examples;
mod query;
mod served;
mod under_run;

use crate::harness::{lake_by_log, python};
use crate::run::Folder;

pub const SHOP: &str = "
name: shop
streams:
  sales: {topic: {partitions: 2}, key: store, fields: {store: text, amount: int}}
models:
  overall: {sql: SELECT sum(total) AS total FROM by_store, postgres: true}
  by_store:
    sql: SELECT store, sum(amount) AS total FROM sales GROUP BY store ORDER BY store
    owner: finance
    columns: {total: In euros.}
    expect: [{range: total, min: 0, on_fail: block}]
    export: [out/by_store.parquet, out/by_store.json, out/by_store.jsonl, out/by_store.csv]
    postgres: true
    history: 1d
";

impl Folder {
    /// Loads these rows into the only stream, and returns what `run` printed after the receipt.
    pub fn feed(&self, rows: &str) -> crate::harness::Ran {
        self.write("rows.csv", rows);
        self.run(&["run", ".", "--input", "rows.csv"])
    }

    pub fn model(&self, table: &str) -> Vec<String> {
        lake_by_log(&self.table(table), "FROM t ORDER BY ALL")
    }

    /// DuckDB's reading of a file in the data folder.
    pub fn exported(&self, file: &str) -> Vec<String> {
        python(&[&format!("FROM '{}'", self.path("tidemark-data").join(file).display())]).lines()
    }
}
