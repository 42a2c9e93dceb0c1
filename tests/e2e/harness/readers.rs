//! Reading results with other people's code. Each row comes back as one line, with commas between its cells.

use std::path::Path;
use std::process::Command;

use tokio_postgres::{NoTls, SimpleQueryMessage};

use super::{Ran, eventually, repository};

pub fn python(arguments: &[&str]) -> Ran {
    let ran = Ran::of(Command::new("python3").arg(repository().join("tests/readers/read.py")).args(arguments));
    assert!(!ran.err.contains("ModuleNotFoundError"), "the readers are not installed; run the tests with scripts/test");
    ran
}

/// Outside readers are promised a table at rest, so a read that ran across a commit is repeated.
fn at_rest(table: &Path, arguments: &[&str]) -> Vec<String> {
    let commits = || std::fs::read_dir(table.join("_delta_log")).map_or(0, Iterator::count);
    eventually(|| match (commits(), python(arguments)) {
        (before, ran) if ran.code == Some(0) && commits() == before => Ok(ran.lines()),
        (_, ran) => Err(ran.err),
    })
}

/// DuckDB SQL over `t`, a lake table as its Delta log has it.
pub fn lake_by_log(table: &Path, sql: &str) -> Vec<String> {
    at_rest(table, &[&format!("WITH t AS (FROM delta) {sql}"), "--delta", table.to_str().unwrap()])
}

/// DuckDB SQL over `t`, every Parquet file in a lake table's partition folders.
pub fn lake_by_folder(table: &Path, sql: &str) -> Vec<String> {
    at_rest(table, &[&format!("WITH t AS (FROM read_parquet('{}/*=*/*.parquet')) {sql}", table.display())])
}

pub fn postgres(url: &str, sql: &str) -> Result<Vec<String>, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let messages = runtime.block_on(async {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        client.simple_query(sql).await
    });
    let line = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some((0..row.len()).map(|index| row.get(index).unwrap_or_default()).collect::<Vec<_>>().join(","))
    };
    Ok(messages.map_err(|error| format!("{error:?}"))?.iter().filter_map(line).collect())
}
