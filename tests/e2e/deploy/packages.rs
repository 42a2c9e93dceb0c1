//! `scripts/package`, on the binary under test, and `tidemark init --example`.

use std::process::Command;

use super::{read, tool};
use crate::harness::{Ran, contains, repository};

#[test]
fn both_packages_have_a_binary_that_writes_and_runs_an_example_outside_the_repository() {
    let scratch = tempfile::tempdir().unwrap();
    let path = |name: &str| scratch.path().join(name).to_str().unwrap().to_owned();
    let mut package = Command::new(repository().join("scripts/package"));
    // Packing an unoptimised binary takes a minute otherwise.
    package.arg(path("dist")).envs([("BINARY", env!("CARGO_BIN_EXE_tidemark")), ("COMPRESSION", "1")]);
    let [tarball, deb] = Ran::of(&mut package).lines().try_into().unwrap();
    std::fs::create_dir(path("tar")).unwrap();
    tool("tar", &["--extract", "--strip-components", "1", "--file", &tarball, "--directory", &path("tar")]);
    tool("dpkg-deb", &["--extract", &deb, &path("deb")]);
    contains(&tool("dpkg-deb", &["--field", &deb, "Depends"]), "libssl").unwrap();
    tool("diff", &["--recursive", "--exclude", "zsh", "--exclude", "doc", &path("tar"), &path("deb/usr")]);
    contains(&read(path("tar/share/bash-completion/completions/tidemark")), "--kafka-password-file").unwrap();
    contains(&read(path("tar/lib/systemd/system/tidemark.service")), "ExecStart=tidemark up /etc/tidemark/pipelines")
        .unwrap();

    let run = |arguments: &[&str]| {
        Ran::of(Command::new(path("tar/bin/tidemark")).args(arguments).current_dir(&scratch).env_clear())
    };
    contains(&run(&["check", "tar/share/tidemark/examples"]).out, "covid: ok").unwrap();
    run(&["init", "mine", "--example", "covid"]).lines();
    run(&["init", "mine", "--example", "covid"]).fails_with("exists");
    assert_eq!(run(&["init", "other", "--example", "flu"]).code, Some(2));
    contains(&read(path("mine/README.md")), "tidemark up mine\n").unwrap();
    contains(&run(&["run", "mine", "--input", "cases=mine/sample.csv"]).out, "covid.covid_processed: 7 rows").unwrap();
}
