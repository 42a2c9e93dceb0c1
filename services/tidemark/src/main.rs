//! The one binary: a subcommand for each service and tool.

mod allocator;
mod audit;
mod check;
mod cli;
mod client;
mod data_folder;
mod ddl;
mod deployment;
mod examples;
mod file;
mod generate;
mod history;
mod infra;
mod init;
mod instance;
mod keys;
mod learn;
mod lineage;
mod partitions;
mod pipeline_files;
mod query;
mod ready;
mod rebuild;
mod rejects;
mod repair;
mod report;
mod run;
mod send;
mod serve;
mod signals;
mod status;
mod tail;
mod text;
mod topics;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use cli::{Cli, Command, LogFormat};
use serve::Role;
use tidemark_delta::with_sql_runtime;

fn main() -> ExitCode {
    allocator::avoid_huge_pages();
    // When initialised here, OpenSSL is not torn down at exit, which would crash Kafka clients that are still closing.
    openssl::init();
    match execute(Cli::parse()) {
        Ok(code) => code,
        // Whoever was reading our output, `head` perhaps, has seen enough.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", text::describe(&error));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let cause = error.root_cause().downcast_ref::<std::io::Error>();
    cause.is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe)
}

fn execute(cli: Cli) -> Result<ExitCode> {
    tidemark_telemetry::logs::init(&cli.log, cli.log_format == LogFormat::Json)
        .context("--log is not a level or a filter")?;
    let runtime = tokio::runtime::Runtime::new()?;
    let serve = |role, args| {
        allocator::return_memory_soon();
        runtime.block_on(serve::serve(role, args))
    };
    let outcome = match cli.command {
        Command::Up(args) => serve(Role::Up, args),
        Command::Ingest(args) => serve(Role::Ingest, args),
        Command::Processor(args) => serve(Role::Processor, args),
        Command::Sink(args) => serve(Role::Sink, args),
        Command::Registrar(args) => serve(Role::Registrar, args),
        Command::Analytics(args) => serve(Role::Analytics, args),
        Command::Console(args) => serve(Role::Console, args),
        Command::Infra(args) => runtime.block_on(infra::infra(args)),
        Command::Run(args) => with_sql_runtime(|runtime| runtime.block_on(run::run(args))),
        Command::Query(args) => with_sql_runtime(|runtime| runtime.block_on(query::query(args))),
        Command::Status(args) => status::status(&args),
        Command::Tail(args) => tail::tail(&args),
        Command::Audit(args) => with_sql_runtime(|runtime| audit::audit(&args, runtime.handle())),
        Command::Rebuild(args) => with_sql_runtime(|runtime| rebuild::rebuild(args, runtime.handle())),
        Command::Check(args) => check::check(&args),
        Command::Init(args) => init::init(&args),
        Command::Send(args) => send::send(&args),
        Command::Generate(args) => generate::generate(&args),
        Command::Rejects(action) => rejects::rejects(&action, runtime.handle()),
        Command::Partitions(action) => partitions::partitions(&action, runtime.handle()),
        Command::History(args) => runtime.block_on(history::history(&args)),
        Command::Restore(args) => with_sql_runtime(|runtime| runtime.block_on(repair::restore(&args))),
        Command::Lineage(args) => runtime.block_on(lineage::lineage(&args)),
        Command::Predict(args) => with_sql_runtime(|runtime| runtime.block_on(learn::predict(&args))),
        Command::Recommend(args) => with_sql_runtime(|runtime| runtime.block_on(learn::recommend(&args))),
        Command::Ddl(args) => runtime.block_on(ddl::ddl(&args)),
        Command::Keys(args) => keys::keys(args),
        Command::Ready(args) => ready::ready(&args),
        Command::Topics(args) => topics::topics(&args, runtime.handle()),
        Command::Completions { shell } => completions(shell),
        Command::QueryWorker => {
            allocator::return_memory_soon();
            tidemark_console::run_query_worker()?;
            Ok(ExitCode::SUCCESS)
        }
    };
    // A call still waiting for an unreachable broker must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

fn completions(shell: clap_complete::Shell) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tidemark", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
