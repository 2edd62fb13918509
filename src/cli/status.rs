//! `emgd status`

use std::path::Path;

use super::table::{self, or_dash, row};
use crate::admin::control::{ControlRequest, ask};
use crate::config::Direction;
use crate::core::status::Status;

#[derive(clap::Args)]
pub struct Options {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let status: Status = ask(dir, &ControlRequest::Status)?;
    if options.json {
        return table::print_json(&status);
    }
    let Status { totals, overload, .. } = &status;
    say!(
        "emgd {}, process {}, up {}",
        status.version,
        status.pid,
        table::duration(status.uptime_seconds)
    );
    say!(
        "{} passed to an SMSC; {} delayed and {} rejected by policies and overrides; {} log lines lost",
        totals.passed,
        totals.delayed,
        totals.rejected,
        status.lost_log_lines
    );
    if let Some(max) = overload.max_intensity {
        say!(
            "Overload: total intensity {:.1}, accept intensity {:.1}, maximum {max}, weight {}; {} of {} accepted",
            overload.total_intensity,
            overload.accept_intensity,
            overload.weight,
            overload.accepted,
            overload.total,
        );
    }
    if let Some(cluster) = &status.cluster {
        say!(
            "Node {}; Redis is {}; other nodes alive: {:?}",
            cluster.node,
            if cluster.redis_up { "up" } else { "away" },
            cluster.peers
        );
        cluster.disagreements.iter().for_each(|text| say!("Nodes disagree: {text}"));
    }
    if status.overrides > 0 {
        say!("Overrides in force: {}; see `emgd overrides`", status.overrides);
    }
    status.alarms.iter().for_each(|alarm| say!("ALARM: {alarm}"));
    for connector in &status.connectors {
        connector
            .hints
            .iter()
            .for_each(|hint| say!("Hint for connector {}: {hint}", connector.name));
    }
    table::print(
        "CONNECTOR|ADDRESS|STATE|BINDS|RECEIVED|REFUSED|QUEUED|SENT|FAILED|LAST ERROR",
        status.connectors.iter().map(|c| {
            row![
                c.name,
                c.address,
                if c.failing && c.binds > 0 { "failing" } else { &c.state },
                c.binds,
                c.traffic.received,
                c.traffic.refused,
                c.queued,
                c.traffic.sent,
                c.traffic.failed,
                or_dash(c.error.as_ref())
            ]
        }),
    );
    let policies = status.policies.iter().flat_map(|policy| {
        let mut ways: Vec<_> = Direction::BOTH
            .map(Direction::word)
            .into_iter()
            .zip([policy.incoming, policy.outgoing])
            .collect();
        ways.retain(|(_, counts)| *counts != Default::default());
        ways.extend(ways.is_empty().then_some(("-", Default::default())));
        ways.into_iter().map(|(way, counts)| {
            row![
                policy.name,
                way,
                counts.keys,
                counts.passed,
                counts.delayed,
                counts.rejected,
                counts.logged,
                if policy.in_force.is_empty() { &policy.settings } else { &policy.in_force }
            ]
        })
    });
    table::print("POLICY|WAY|KEYS|PASSED|DELAYED|REJECTED|LOGGED|SETTINGS", policies);
    let queues = status.queues.iter().map(|queue| {
        row![
            format!("{} {}", queue.kind, queue.name),
            queue.depth,
            queue.held,
            table::duration(queue.oldest_seconds as u64),
            queue.reason
        ]
    });
    table::print("QUEUE|MESSAGES|HELD|OLDEST|REASON", queues);
    table::print(
        "MOST THROTTLED KEY|POLICY|WAY|TIMES",
        status
            .hot_keys
            .iter()
            .take(10)
            .map(|hot| row![hot.key, hot.policy, hot.direction.word(), hot.count]),
    );
    Ok(())
}
