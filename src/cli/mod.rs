//! The command line: one file for each subcommand.

/// Like `println!`, but does not panic on a closed pipe, as in `emgd status | head`.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

mod backup;
mod demo;
mod explain;
mod export;
mod init;
mod learn;
mod load;
mod manual;
mod overrides;
mod peer;
mod probe;
mod queue;
mod report;
mod salvage;
mod send;
mod simulate;
mod sink;
mod status;
mod table;
mod trace;
mod user;
mod verify;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};

use crate::admin::Server;
use crate::admin::control::{ControlRequest, Lifecycle, ask, call};
use crate::admin::operations::{Allow, Block, Confirm, Lift, Pause, Reload, Reset};
use crate::config::Problems;
use crate::logs::Echo;

/// An SMPP throttle proxy.
///
/// emgd sits between SMPP clients and operators' SMSCs. It rejects or delays floods by user,
/// recipient and text, and keeps outgoing traffic inside each operator's rules.
/// Without a command, it runs in the foreground.
#[derive(Parser)]
#[command(name = "emgd", version, disable_version_flag = true, max_term_width = 100)]
#[command(after_help = "New here? Try `emgd demo`, and then `emgd init`.\n\
                        reload, stop, verify and status can also be written -reload or --reload.")]
struct Cli {
    /// The directory with server.cfg, the spool and the logs
    #[arg(long, global = true, env = "EMGDIR", default_value = "/etc/emg")]
    dir: PathBuf,
    /// Also log each connection that is made (also -debug)
    #[arg(long)]
    debug: bool,
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, action = ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    verb: Option<Verb>,
}

#[derive(Subcommand)]
enum Verb {
    /// Show a proxy and a simulated SMSC at work, in a scratch directory
    Demo(demo::Options),
    /// Write a starter directory, overwriting nothing
    Init,
    /// Check the configuration and the users, and show which policies apply where
    Verify,
    /// Try an outgoing connector step by step, and say which options it needs
    Probe(probe::Options),
    Reload(Reload),
    /// Stop the running daemon, once messages in flight are answered
    Stop,
    /// Show connectors, policies, queues and the most throttled keys
    Status(status::Options),
    /// Add, change, list and remove users
    User(user::Options),
    /// Show what each policy would say to a message now, without counting it
    Explain(explain::Options),
    /// Tell what has become of a message, or of the latest to a number
    Trace(trace::Options),
    /// Count the messages of some days, by user, connector, country or day
    Report(report::Options),
    /// Write a record of each message that `trace` still knows, as CSV or JSON
    Export(export::Options),
    Block(Block),
    Allow(Allow),
    Pause(Pause),
    /// List the blocks, allowances, pauses and bans that are in force
    Overrides {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Lift(Lift),
    Reset(Reset),
    Confirm(Confirm),
    /// Teach the policies with LEARN or KNOWN from an export of past traffic
    Learn(crate::replay::Input),
    /// List or cancel messages that wait in the spool
    #[command(subcommand)]
    Queue(queue::Verb),
    /// Copy the spool, the counts, the users and the configuration, while traffic goes on
    Backup {
        /// A new or empty directory, from which emgd can then be started
        #[arg(value_name = "DIR")]
        into: PathBuf,
    },
    /// Make a damaged spool fit to start, with all that can still be read
    Salvage,
    /// Replay past traffic against a configuration, by the file's own times
    Simulate(crate::replay::Options),
    /// Send a message, as an SMPP client
    Send(send::Options),
    /// Play an SMSC that takes every message and sends receipts
    Sink(sink::Options),
    /// Send many messages, and report their rate and latency
    Load(load::Options),
    /// Write man pages and shell completions
    #[command(hide = true)]
    Manual {
        into: PathBuf,
    },
}

/// Runs the `emgd` command with this process's arguments.
pub fn main() -> ExitCode {
    // The files that emgd creates hold messages, numbers or passwords, so keep them private.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    let Err(error) = run(Cli::parse_from(respell(std::env::args_os()))) else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref::<Problems>() {
        Some(problems) => eprintln!("{problems}"),
        None => eprintln!("emgd: {error:#}"),
    }
    ExitCode::FAILURE
}

/// Turns EMG's spellings, such as `-reload`, into ours. Arguments after a subcommand are unchanged.
fn respell(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let (command, mut has_verb) = (Cli::command(), false);
    let respell = |argument: OsString| {
        let argument =
            match argument.to_str().filter(|_| !has_verb).and_then(|text| text.strip_prefix('-')) {
                Some(word @ ("debug" | "help" | "version")) => format!("--{word}").into(),
                Some(word)
                    if ["reload", "stop", "verify", "status"]
                        .contains(&word.trim_start_matches('-')) =>
                {
                    word.trim_start_matches('-').into()
                }
                _ => argument,
            };
        has_verb |= command.find_subcommand(&argument).is_some();
        argument
    };
    arguments.map(respell).collect()
}

fn run(Cli { dir, debug, verb, .. }: Cli) -> anyhow::Result<()> {
    let Some(verb) = verb else {
        return serve(&dir, if debug { Echo::Debug } else { Echo::General });
    };
    match verb {
        Verb::Demo(options) => on_threads(demo::run(options)),
        Verb::Init => init::run(&dir),
        Verb::Verify => verify::run(&dir),
        Verb::Probe(options) => on_this_thread(probe::run(&dir, options)),
        Verb::Reload(request) => reload(&dir, &request),
        Verb::Stop => ask(&dir, &ControlRequest::Order(Lifecycle::Stop)).map(|()| say!("Stopped")),
        Verb::Status(options) => status::run(&dir, &options),
        Verb::User(options) => user::run(&dir, options),
        Verb::Explain(options) => explain::run(&dir, &options),
        Verb::Trace(options) => trace::run(&dir, &options),
        Verb::Report(options) => report::run(&dir, options),
        Verb::Export(options) => export::run(&dir, options),
        Verb::Block(request) => overrides::add(&dir, &request),
        Verb::Allow(request) => overrides::add(&dir, &request),
        Verb::Pause(request) => overrides::add(&dir, &request),
        Verb::Overrides { json } => overrides::list(&dir, json),
        Verb::Lift(request) => overrides::lift(&dir, &request),
        Verb::Reset(request) => call(&dir, &request).map(|cleared| say!("{}", cleared.done)),
        Verb::Confirm(request) => {
            call(&dir, &request).map(|it| say!("Confirmed message {}", it.confirmed))
        }
        Verb::Learn(input) => learn::run(&dir, &input),
        Verb::Queue(verb) => queue::run(&dir, verb),
        Verb::Backup { into } => backup::run(&dir, &into),
        Verb::Salvage => salvage::run(&dir),
        Verb::Simulate(options) => simulate::run(&dir, &options),
        Verb::Send(options) => on_this_thread(send::run(&dir, options)),
        Verb::Sink(options) => on_this_thread(sink::run(options)),
        Verb::Load(options) => on_this_thread(load::run(&dir, options)),
        Verb::Manual { into } => manual::write(Cli::command(), &into),
    }
}

fn reload(dir: &Path, request: &Reload) -> anyhow::Result<()> {
    let lines: Vec<String> = match request.force {
        true => call(dir, request)?.lines,
        false => ask(dir, &ControlRequest::Order(Lifecycle::Reload))?,
    };
    say!("{}", lines.join("\n"));
    Ok(())
}

fn serve(dir: &Path, echo: Echo) -> anyhow::Result<()> {
    on_threads(async { Server::start(dir, echo).await?.run().await })
}

/// The gateway's core has its own thread, so tokio gets one worker fewer than there are CPUs.
fn on_threads(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads((cores - 1).clamp(1, 8))
        .max_blocking_threads(8)
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

fn on_this_thread(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
