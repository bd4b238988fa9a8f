//! The command line: parse, call, print.

mod bar;
mod check;
mod compare;
mod config;
mod config_file;
mod credentials;
mod export;
mod host;
mod inspect;
mod listen;
mod load;
mod logging;
mod offline;
mod output;
mod plot;
mod probe;
mod read_flags;
mod reload;
mod scan;
mod serve;
mod serve_args;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use logging::LogFormat;

/// Whatever ends a command; its message is all that the user needs.
type CommandError = Box<dyn std::error::Error + Send + Sync>;

const EXAMPLES: &str = "\
Examples:
  memberd serve blocked.txt                  Serve a list, then: curl localhost:8080/contains/KEY
  memberd check blocked.txt spam.example     Look keys up without a server
  memberd scan bad.snapshot access.log       Print the lines that have a listed key
  memberd build users.csv --column email -o users.snapshot
  memberd compare blocked.txt                See which structure suits these keys

Exit status: 0 on success, 1 if `check`, `scan` or `probe` says no or `diff` finds a difference, 2 on an error.";

/// Is this key on the list? Exact and Bloom filter lookups over HTTP.
#[derive(Parser)]
#[command(name = "memberd", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve lookups over HTTP
    Serve(Box<serve_args::ServeArgs>),
    /// Write a snapshot, which loads with no rebuild
    Build(offline::BuildArgs),
    /// Look keys up without a server
    Check(check::CheckArgs),
    /// Print the records of a file whose keys are in a set, as grep does
    Scan(Box<scan::ScanArgs>),
    /// Show how a source is read, and what it holds
    Inspect(offline::InputArgs),
    /// Print the keys, one a line
    Export(export::ExportArgs),
    /// Print the keys that one list has and another lacks
    Diff(export::DiffArgs),
    /// Measure every storage scheme on these keys, beside its theory
    Compare(compare::CompareArgs),
    /// Write a coordinated sample of a list
    Sample(offline::SampleArgs),
    /// Estimate union, intersection and subset sizes from samples
    Estimate(offline::EstimateArgs),
    /// Ask a local server whether it is ready, for a container's health check
    Probe(probe::ProbeArgs),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  memberd completions bash > ~/.local/share/bash-completion/completions/memberd"
    )]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}

/// Runs the `memberd` command with this process's arguments.
pub fn run() -> ExitCode {
    let command =
        Cli::try_parse().inspect_err(inspect::report_usage).unwrap_or_else(|error| error.exit()).command;
    let log_format = if let Command::Serve(args) = &command { args.log_format } else { LogFormat::Text };
    let outcome = match command {
        Command::Serve(args) => serve::run(*args).map(|()| true),
        Command::Build(args) => offline::build(args).map(|()| true),
        Command::Check(args) => check::run(args),
        Command::Scan(args) => scan::run(*args),
        Command::Inspect(args) => inspect::run(&args).map(|()| true),
        Command::Export(args) => export::export(args).map(|()| true),
        Command::Diff(args) => export::diff(args),
        Command::Compare(args) => compare::run(args).map(|()| true),
        Command::Sample(args) => offline::sample(args).map(|()| true),
        Command::Estimate(args) => offline::estimate(args).map(|()| true),
        Command::Probe(args) => probe::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "memberd", &mut script);
            output::print(&script).map(|()| true)
        }
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            logging::report_fatal(log_format, &error);
            ExitCode::from(2)
        }
    }
}
