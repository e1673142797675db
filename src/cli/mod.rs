//! The command line: one file for each subcommand.
//!
//! Results go to standard output, and the log and progress to standard error. The exit status is 0 when done, 2 for
//! bad usage or input, and 1 for anything else.

mod bench;
mod demo;
mod flags;
mod inspect;
mod map;
mod playback;
mod progress;
mod replay;
mod report;
mod serve;
mod signals;
mod simulate;
mod watch;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{Error, ErrorKind, Result};

/// Real-time dense mapping for robots with no GPU.
#[derive(Parser)]
#[command(name = "voxeld", version, after_help = "Start with `voxeld demo`; it needs no file.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon on a simulated flight through a flat
    Demo(demo::Args),
    /// Run the onboard service: gRPC and /metrics on one port
    Serve(serve::Args),
    /// Stream a recording into a running service
    Replay(replay::Args),
    /// Follow a service's mesh, and keep a PLY file current
    Watch(watch::Args),
    /// Map a recording into mesh.ply, trajectory.txt and report.json
    Map(map::Args),
    /// Time each stage alone, to see whether this computer keeps up
    Bench(bench::Args),
    /// Say what a recording, calibration or mesh holds, and what is wrong with it
    Inspect(inspect::Args),
    /// Write a simulated recording with exact ground truth
    Simulate(simulate::Args),
}

/// The whole of the `voxeld` command. It is public only for the binary's sake, and promises nothing.
pub fn main() -> ExitCode {
    let Cli { command } = Cli::parse();
    let log = tracing_subscriber::fmt().with_writer(|| progress::AboveBar).with_target(false);
    log.with_ansi(std::io::stderr().is_terminal()).init();
    let outcome = match command {
        Command::Demo(args) => demo::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Watch(args) => watch::run(args),
        Command::Map(args) => map::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Simulate(args) => simulate::run(args),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {error}");
    ExitCode::from(if error.kind() == ErrorKind::Input { 2 } else { 1 })
}

/// Prints a result. A reader that has gone, as `head` does, is no reason to stop.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Runs a subcommand on tokio. Its workers only move messages, so two are enough on any computer.
fn block_on<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().map_err(Error::other)?;
    let outcome = runtime.block_on(task);
    runtime.shutdown_background();
    outcome
}
