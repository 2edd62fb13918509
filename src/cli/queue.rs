//! `emgd queue`

use std::path::Path;

use anyhow::ensure;

use super::table::{self, or_dash, row};
use crate::admin::control::{Request, ask};
use crate::core::{Listing, Selection};
use crate::smpp::Address;

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Show what waits, which policy holds it, and until when at the earliest
    List {
        #[command(flatten)]
        which: Which,
        /// The most to show, oldest first
        #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=100_000))]
        limit: u32,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove clients' messages unsent; those that asked for a receipt get DELETED
    ///
    /// Receipts and replies are not cancelled. They wait for their user until DLR_EXPIRE.
    Cancel {
        #[command(flatten)]
        which: Which,
        /// Cancel every message that waits
        #[arg(long, conflicts_with = "Which")]
        all: bool,
    },
}

#[derive(clap::Args)]
pub struct Which {
    /// Only the messages with these ids
    ids: Vec<u64>,
    /// Only this user's: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<String>,
    /// Only those whose destination starts with this
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    to: Option<String>,
    /// Only those that this policy holds
    #[arg(long)]
    policy: Option<String>,
    /// Only those that came by, or wait for, this connector
    #[arg(long)]
    connector: Option<String>,
}

impl From<Which> for Selection {
    fn from(Which { ids, user, to, policy, connector }: Which) -> Selection {
        Selection { ids, user, destination: to, policy, connector }
    }
}

fn prefix(text: &str) -> Result<String, &'static str> {
    if Address::normal_text(text).is_empty() {
        Err("it would match every number")
    } else {
        Ok(text.into())
    }
}

pub fn to_the_second(time: &str) -> &str {
    time.split('.').next().unwrap_or(time)
}

pub fn run(dir: &Path, verb: Verb) -> anyhow::Result<()> {
    let walk = |selection, most, cancels| {
        ask::<(usize, Vec<Listing>)>(dir, &Request::Queue { selection, most, cancels })
    };
    match verb {
        Verb::List { which, limit, json } => {
            let (_, listings) = walk(which.into(), limit as usize, false)?;
            if json {
                return table::print_json(&listings);
            }
            say!(
                "Waiting: {}{}",
                listings.len(),
                if listings.len() == limit as usize { " or more; see --limit" } else { "" }
            );
            let rows = listings.iter().map(|item| {
                let holder = if item.in_flight {
                    "(in flight)".into()
                } else {
                    or_dash(item.policy.as_ref())
                };
                row![
                    item.id,
                    item.kind,
                    item.user,
                    item.destination,
                    item.queue,
                    to_the_second(&item.accepted),
                    holder,
                    or_dash(item.until.as_deref().map(to_the_second))
                ]
            });
            table::print("ID|KIND|USER|TO|QUEUE|ACCEPTED (UTC)|HELD BY|UNTIL (UTC)", rows);
        }
        Verb::Cancel { which, all } => {
            let selection = Selection::from(which);
            ensure!(
                all || selection != Selection::default(),
                "say which messages to cancel, or give --all"
            );
            let (count, _) = walk(selection, 0, true)?;
            ensure!(
                count > 0 || all,
                "no such message waits; receipts, replies and what has been sent cannot be cancelled here"
            );
            say!("Cancelled: {count}");
        }
    }
    Ok(())
}
