//! The real binary against a real Kafka and a real Postgres. Run these with `scripts/test`, which installs the readers.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking, in its helpers too")]

mod access;
mod audit;
mod boxoffice;
mod cases;
mod change;
mod commands;
mod console;
mod deploy;
mod examples;
mod faults;
mod fetch;
mod forms;
mod generated;
mod harness;
mod ingest;
mod init;
mod learn;
mod limits;
mod local_servers;
mod lookups;
mod losses;
mod main_job;
mod many_keys;
mod models;
mod notify;
mod packed;
mod real_data;
mod registry;
mod rejects;
mod releases;
mod retries;
mod run;
mod shared_servers;
mod sources;
mod sql;
mod upkeep;
mod without_lake;
