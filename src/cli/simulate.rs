//! `emgd simulate`

use std::path::Path;

use anyhow::ensure;

use super::table::{self, or_dash, row};
use crate::config::{self, Config};
use crate::replay::{Options, PolicySummary, Summary, summarise};

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let file = options.config.clone().unwrap_or(dir.join(config::FILE_NAME));
    let config = Config::load_draft(&file, dir)?;
    let summary = summarise(&config, options)?;
    if options.json {
        crate::cli::table::print_json(&summary)?
    } else {
        print(&summary)
    }
    ensure!(
        summary.messages > 0,
        "{} has no row that can be replayed",
        options.input.file.display()
    );
    Ok(())
}

pub fn print(summary: &Summary) {
    say!(
        "{} messages: {} would pass, {} be delayed and {} be rejected.",
        summary.messages,
        summary.passed,
        summary.delayed,
        summary.rejected
    );
    let columns = summary.columns.iter().map(|(meaning, name)| match meaning == name {
        true => name.clone(),
        false => format!("{meaning} from {name:?}"),
    });
    say!("Columns read: {}", columns.collect::<Vec<_>>().join(", "));
    if !summary.unread_columns.is_empty() {
        say!("Columns not read: {}", summary.unread_columns.join(", ").escape_debug());
    }
    let left_out = |word| summary.left_out.get(word).copied().unwrap_or(0);
    let others = [
        (left_out("inbound"), "are inbound, and left out"),
        (left_out("receipt"), "are receipts, and left out"),
        (left_out("repeat"), "repeat a message's id, and are left out"),
        (summary.unreadable, "cannot be read"),
        (summary.late, "came too late"),
        (summary.later_parts, "go with the first part of their message"),
    ];
    others
        .iter()
        .filter(|(count, _)| *count > 0)
        .for_each(|(count, why)| say!("Rows that {why}: {count}"));
    let policies = summary.policies.iter().map(
        |PolicySummary { name, direction, counts, delay_seconds, .. }| {
            let [p50, p90, p99, max] = ["p50", "p90", "p99", "max"].map(|mark| {
                or_dash(delay_seconds.get(mark).map(|seconds| format!("{seconds:.1}")))
            });
            row![
                name,
                direction.word(),
                counts.passed,
                counts.delayed,
                counts.rejected,
                counts.logged,
                p50,
                p90,
                p99,
                max
            ]
        },
    );
    table::print("POLICY|WAY|PASS|DELAY|REJECT|LOG|DELAY P50 (S)|P90|P99|MAX", policies);
    let keys = summary.policies.iter().flat_map(|policy| {
        policy.worst_keys.iter().map(|(key, count)| row![key, policy.name, count])
    });
    table::print("WORST KEY|POLICY|THROTTLED", keys);
    if !summary.notes.is_empty() {
        say!("\n{}", summary.notes.join("\n"));
    }
}
