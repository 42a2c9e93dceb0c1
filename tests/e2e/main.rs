//! The real binary against a real Kafka and a real Postgres. Run these with `scripts/test`, which installs the readers.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking, in its helpers too")]

mod commands;
mod generated;
mod harness;
mod ingest;
mod local_servers;
mod main_job;
mod real_data;
mod run;
