//! Commands, flags, routes, pipeline keys, metrics, columns and the shapes of messages. Additions are fine.

use std::collections::HashSet;

use super::release::{BEFORE, Release, script, server_flags};
use crate::harness::{Deployment, Process, Ran, eventually, repository};

/// The tests in `generated.rs` keep `schemas/` current.
fn todays_interface(deployment: &Deployment, up: &Process) -> Ran {
    let mut command = script("interface.py");
    command.arg(env!("CARGO_BIN_EXE_tidemark"));
    command.arg("--schemas").arg(repository().join("schemas"));
    command.arg("--http").arg(&up.http);
    command.arg("--lake").arg(deployment.folder().join("tidemark-data/lake"));
    Ran::of(command.args(server_flags(deployment)))
}

#[test]
fn everything_that_a_release_offered_is_still_there() {
    for release in Release::all() {
        // On empty stores, so that every message and table is written by today's binary.
        let deployment = Deployment::new(&release.read("pipeline.yaml"));
        let up = deployment.start("up", &[]);
        for input in release.inputs(BEFORE) {
            input.post(&up, "");
        }

        let frozen = release.read("interface.txt");
        eventually(|| {
            let ran = todays_interface(&deployment, &up);
            if ran.code != Some(0) {
                return Err(ran.err);
            }
            let offered: HashSet<_> = ran.out.lines().collect();
            let missing: Vec<_> = frozen.lines().filter(|fact| !offered.contains(fact)).collect();
            if missing.is_empty() { Ok(()) } else { Err(format!("these are gone: {}", missing.join("; "))) }
        });
    }
}
