//! Generated queries, whose answers must be Postgres's. `scripts/compare-sql` runs many more.

use std::process::Command;

use crate::harness::{Ran, contains, repository};

#[test]
fn generated_queries_give_the_answers_of_postgres() {
    let mut command = Command::new("python3");
    command.args(["-m", "tests.sql", "--binary", env!("CARGO_BIN_EXE_tidemark"), "--queries", "300", "--seed", "1"]);
    contains(&Ran::of(command.current_dir(repository())).lines().join("\n"), "300 queries").unwrap();
}
