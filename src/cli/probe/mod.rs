//! `emgd probe`

mod binds;
mod guard;
mod receipt;
mod report;
mod steps;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use report::Report;
use steps::{Probe, TestMessage};

use crate::config::{self, Config, did_you_mean};
use crate::connector::Tls;
use crate::smpp::Draft;
use crate::time::parse_span;

#[derive(clap::Args)]
#[command(after_help = "The exit code is 0 if every step has worked, and 1 if not.")]
pub struct Options {
    /// An outgoing connector of server.cfg
    connector: String,
    /// Send one message to this number, and learn from its receipt
    #[arg(long, value_name = "NUMBER")]
    to: Option<String>,
    /// That message's sender: a number or a name
    #[arg(long, default_value = "emgd", requires = "to")]
    from: String,
    /// That message's text
    #[arg(long, default_value = "A test from emgd", requires = "to", allow_hyphen_values = true)]
    text: String,
    /// How long to wait for the receipt
    #[arg(long, default_value = "30S", value_parser = parse_span)]
    wait: Duration,
    /// Probe although the running daemon has this connector
    #[arg(long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(dir: &Path, options: Options) -> anyhow::Result<()> {
    let (config, name) =
        (Config::load_for_command(&dir.join(config::FILE_NAME))?, &options.connector);
    let all = || config.connectors.iter().filter_map(|it| Some((&**it, it.outgoing()?)));
    let (connector, outgoing) = all().find(|(it, _)| *it.name == **name).with_context(|| {
        let hint = did_you_mean(name, all().map(|(it, _)| &*it.name));
        format!("no outgoing connector is named {name:?}{hint}")
    })?;
    let test = match &options.to {
        Some(to) => {
            ensure!(
                outgoing.login.role.transmits(),
                "{name} has MODE=RX; probe the connector that sends"
            );
            ensure!(to.contains(|it: char| it.is_ascii_digit()), "--to takes a phone number");
            let parts =
                Draft { source: &options.from, destination: to, text: &options.text }.parts(0, 1);
            let [body] =
                parts.and_then(|it| it.try_into().ok()).context("--text must fit in one SMS")?;
            Some(TestMessage { body, to: to.clone(), wait: options.wait })
        }
        None => None,
    };
    if !options.force {
        guard::ensure_account_is_free(dir, &config, connector)?;
    }
    let report = Report::new(connector.name.clone(), !options.json);
    let mut probe =
        Probe { config: &config, connector, outgoing, tls: Tls::of(connector)?, report };
    probe.run(test).await;
    probe.report.finish()
}
