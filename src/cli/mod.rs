//! The command line: one file for each subcommand.
//!
//! Results go to standard output, and the log and progress to standard error. The exit status is 0 when done, 2 for
//! bad usage or input, and 1 for anything else.

mod access;
mod bench;
mod control;
mod demo;
mod export;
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
mod station;
mod stereo;
mod systemd;
mod uplink;
mod watch;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};

use crate::{Client, Error, ErrorKind, Result};

/// Real-time dense mapping for robots with no GPU.
#[derive(Parser)]
#[command(name = "voxeld", version, after_help = "Start with `voxeld demo`; it needs no file.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How the log on standard error is written
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        default_value = "text",
        env = "VOXELD_LOG_FORMAT",
        display_order = 900
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon on a simulated flight through a flat
    Demo(demo::Args),
    /// Run the onboard service: gRPC, the viewer and /metrics on one port
    Serve(Box<serve::Args>),
    /// Join several robots' maps into one; robots pass `serve --station URL`
    Station(station::Args),
    /// Stream a recording into a running service, or a stored map into a station
    Replay(replay::Args),
    /// Follow a service's mesh, and keep a PLY file current
    Watch(watch::Args),
    /// Show how a service is doing; exit with 1 unless it is healthy
    Status(control::StatusArgs),
    /// Make a service drop frames until it is resumed
    Pause(control::Args),
    /// Make a paused service map again
    Resume(control::Args),
    /// Empty a service's map
    Reset(control::Args),
    /// Make a service save its map now
    Save(control::Args),
    /// Map a recording into mesh.ply, trajectory.txt, report.json and map/
    Map(map::Args),
    /// Write a stored map as a mesh, a cloud, a trajectory, a distance field, a 2D grid or a graph
    Export(export::Args),
    /// Time each stage alone, to see whether this computer keeps up
    Bench(bench::Args),
    /// Say what a recording, calibration, mesh or map holds, and what is wrong with it
    Inspect(inspect::Args),
    /// Write a simulated recording with exact ground truth
    Simulate(simulate::Args),
    /// Match one stereo pair into disparity or depth
    Stereo(stereo::Args),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// The whole of the `voxeld` command. It is public only for the binary's sake, and promises nothing.
pub fn main() -> ExitCode {
    crate::store::share_one_heap();
    let Cli { command, log_format } = Cli::parse();
    let log = tracing_subscriber::fmt().with_writer(|| progress::AboveBar).with_target(false);
    match log_format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => {
            log.json().flatten_event(true).init();
            progress::hide_bars();
            std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
        }
    }
    // A limit on the size of files is then a full disk, not the end of the process.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)));
    let outcome = match command {
        Command::Demo(args) => demo::run(args),
        Command::Serve(args) => serve::run(*args),
        Command::Station(args) => station::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Watch(args) => watch::run(args),
        Command::Status(args) => control::status(args),
        Command::Pause(args) => args.run("paused", Client::pause),
        Command::Resume(args) => args.run("resumed", Client::resume),
        Command::Reset(args) => args.run("the map is empty", Client::reset),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "voxeld", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Save(args) => args.run("saved", Client::save),
        Command::Map(args) => map::run(args),
        Command::Export(args) => export::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Stereo(args) => stereo::run(args),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    match log_format {
        LogFormat::Text => drop(writeln!(std::io::stderr(), "error: {error}")),
        LogFormat::Json => tracing::error!("{error}"),
    }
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
    // It ends with the process. Were it shut down, an actor that waits for one of its timers would panic.
    std::mem::ManuallyDrop::new(runtime).block_on(task)
}
