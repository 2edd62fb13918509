//! `emgd trace`

use std::path::Path;

use itertools::Itertools;

use super::table::{self, row};
use crate::admin::control::call;
use crate::admin::operations::Trace;
use crate::history::trace::{Details, History};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    request: Trace,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let page = call(dir, &options.request)?;
    table::warn(&page.warnings);
    if options.json {
        return table::print_json(&page.items);
    }
    say!("Messages: {}{}", page.items.len(), page.next.map_or("", |_| " or more; see --limit"));
    page.items.iter().for_each(tell);
    Ok(())
}

fn tell(history: &History) {
    let History { user, source, destination, state, .. } = history;
    let id = history.id.map_or("A message".into(), |id| format!("Message {id}"));
    let node = history.node.map(|node| format!(", on node {node}")).unwrap_or_default();
    let [user, source, destination] = [user, source, destination].map(|it| it.escape_debug());
    say!("\n{id} of {user}, from {source} to {destination}{node}: {state}");
    let rows = history.events.iter().map(|step| {
        let time = step.time.0.to_string();
        row![&time[..time.len() - 3], step.event, details(&step.details)]
    });
    table::print("TIME (UTC)|EVENT|DETAILS", rows);
}

fn details(details: &Details) -> String {
    let Details { connector, policy, seconds, smsc_id, state, error, cause } = details;
    let seconds = seconds.map(|seconds| format!("{seconds:.1} s"));
    let labelled = [
        ("", state),
        ("connector ", connector),
        ("by ", policy),
        ("for ", &seconds),
        ("the SMSC's id ", smsc_id),
        ("", cause),
        ("error ", error),
    ];
    labelled
        .iter()
        .filter_map(|(label, value)| Some(format!("{label}{}", value.as_ref()?)))
        .join(", ")
}
