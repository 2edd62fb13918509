//! `emgd queue`

use std::path::Path;

use super::table::{self, or_dash, row};
use crate::admin::control::call;
use crate::admin::operations::{Cancel, Queue};

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Show what waits, which policy holds it, and until when at the earliest
    List {
        #[command(flatten)]
        request: Queue,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Cancel(Cancel),
}

pub fn to_the_second(time: &str) -> &str {
    time.split('.').next().unwrap_or(time)
}

pub fn run(dir: &Path, verb: Verb) -> anyhow::Result<()> {
    match verb {
        Verb::List { request, json } => return list(dir, &request, json),
        Verb::Cancel(request) => say!("Cancelled: {}", call(dir, &request)?.cancelled),
    }
    Ok(())
}

fn list(dir: &Path, request: &Queue, as_json: bool) -> anyhow::Result<()> {
    let page = call(dir, request)?;
    if as_json {
        return table::print_json(&page.items);
    }
    say!("Waiting: {}{}", page.items.len(), page.next.map_or("", |_| " or more; see --limit"));
    let rows = page.items.iter().map(|item| {
        let holder = match &item.policy {
            _ if item.in_flight => "(in flight)".into(),
            Some(policy) => policy.to_string(),
            None => format!("({})", item.reason),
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
    Ok(())
}
