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

/// A query over `shop.sales` whose plan is some 500 operators deep. It gives the greatest amount.
pub fn deep_query() -> String {
    let step = |number: usize| {
        format!(
            ", c{number} AS (SELECT DISTINCT max(amount) OVER (PARTITION BY count(*)) AS amount FROM c{}
             WHERE amount <> -{number} GROUP BY amount HAVING count(*) < 9 ORDER BY 1 LIMIT 9)",
            number - 1
        )
    };
    format!(
        "WITH c0 AS (SELECT amount FROM shop.sales){} SELECT amount FROM c60",
        String::from_iter((1..=60).map(step))
    )
}

pub fn shop_with_deep_model() -> String {
    format!("{SHOP}  deep: {{sql: {:?}, postgres: true}}", deep_query())
}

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
