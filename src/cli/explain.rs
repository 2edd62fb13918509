//! `emgd explain`

use std::path::Path;

use super::table::{self, row};
use crate::admin::control::call;
use crate::admin::operations::Explain;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    request: Explain,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let explanation = call(dir, &options.request)?;
    if options.json {
        return table::print_json(&explanation);
    }
    say!(
        "From {}{}, the message would be {}.",
        explanation.connector,
        explanation.out_connector.map_or(String::new(), |name| format!(" to {name}")),
        explanation.verdict
    );
    if let Some(class) = &explanation.class {
        say!("Its class is {class}.");
    }
    for it in &explanation.overrides {
        say!("Override {} covers it: {it}", it.id);
    }
    let rows = explanation.policies.iter().map(|found| {
        let free = found.free_at.as_ref().zip(found.free_in_seconds).map(|(at, seconds)| {
            let wait = match seconds {
                ..3600.0 => format!("{seconds:.1} s"),
                _ => table::duration(seconds as u64),
            };
            format!("{} UTC, in {wait}", super::queue::to_the_second(at))
        });
        let free = free.unwrap_or(if found.verdict == "pass" { "now" } else { "-" }.into());
        let count = match &*found.limit_from {
            _ if !found.in_force => "not in force now".into(),
            "LIMIT" => format!("{} of {}", found.count, found.limit),
            origin => format!("{} of {} ({origin})", found.count, found.limit),
        };
        row![
            found.policy,
            found.direction.word(),
            found.key,
            count,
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
