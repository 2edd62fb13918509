//! `emgd explain` and `emgd reset`, which both describe a message in order to find its keys.

use std::net::IpAddr;
use std::path::Path;

use super::table::{self, row};
use crate::admin::control::{Request, ask};
use crate::config::tagged_text;
use crate::core::{Explanation, Probe};

#[derive(clap::Args)]
struct Described {
    /// The user who submits it: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<String>,
    /// Its destination
    #[arg(long, alias = "destination")]
    to: Option<String>,
    /// Its source
    #[arg(long, alias = "source")]
    from: Option<String>,
    /// Its text
    #[arg(long, allow_hyphen_values = true)]
    text: Option<String>,
    /// The incoming connector [default: the first]
    #[arg(long)]
    connector: Option<String>,
    /// The outgoing connector [default: where it is routed]
    #[arg(long)]
    out_connector: Option<String>,
    /// The system_type of the bind
    #[arg(long)]
    system_type: Option<String>,
    /// The client's address
    #[arg(long)]
    remote_ip: Option<IpAddr>,
    /// A TLV that it carries, such as 0x1400:campaign7
    #[arg(long, value_name = "TAG:TEXT", value_parser = tagged_text)]
    tlv: Vec<(u16, String)>,
}

impl From<Described> for Probe {
    fn from(
        Described { user, to, from, text, connector, out_connector, system_type, remote_ip, tlv }: Described,
    ) -> Probe {
        Probe {
            user,
            source: from,
            destination: to,
            text,
            connector,
            out_connector,
            system_type,
            remote: remote_ip,
            tlvs: tlv,
        }
    }
}

#[derive(clap::Args)]
#[command(mut_arg("user", |arg| arg.required(true)), mut_arg("to", |arg| arg.required(true)))]
pub struct Options {
    #[command(flatten)]
    message: Described,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[command(
    after_help = "Describe a message to clear its key. With no option, all keys are cleared."
)]
pub struct Reset {
    /// The name of a THROTTLE section
    policy: String,
    #[command(flatten)]
    message: Described,
}

pub fn run(dir: &Path, options: Options) -> anyhow::Result<()> {
    let explanation: Explanation = ask(dir, &Request::Explain(options.message.into()))?;
    if options.json {
        return table::print_json(&explanation);
    }
    say!(
        "From {}{}, the message would be {}.",
        explanation.connector,
        explanation.out_connector.map_or(String::new(), |name| format!(" to {name}")),
        explanation.verdict
    );
    let rows = explanation.policies.iter().map(|found| {
        let free = found.free_at.as_ref().zip(found.free_in_seconds).map(|(at, seconds)| {
            format!("{} UTC, in {seconds:.1} s", super::queue::to_the_second(at))
        });
        let free = free.unwrap_or(if found.verdict == "pass" { "now" } else { "-" }.into());
        row![
            found.policy,
            found.direction.word(),
            found.key,
            format!("{} of {}", found.count, found.limit),
            found.ahead,
            found.verdict,
            free
        ]
    });
    table::print("POLICY|WAY|KEY|COUNT|HELD|VERDICT|NEXT FREE", rows);
    if !explanation.notes.is_empty() {
        say!("\n{}", explanation.notes.join("\n"));
    }
    Ok(())
}

pub fn reset(dir: &Path, options: Reset) -> anyhow::Result<()> {
    ask(dir, &Request::Reset(options.policy, options.message.into()))
        .map(|done: String| say!("{done}"))
}
