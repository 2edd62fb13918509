//! `emgd learn`: replays an export as `simulate` does, and hands the daemon what was learned.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use itertools::Itertools;

use crate::admin::control::{self, ControlRequest};
use crate::config::{self, Config};
use crate::replay::{self, Learned};
use crate::storage::files::Home;
use crate::storage::write_change;
use crate::time::{DAY, Time};

/// This many changes fit in one control request, and block the core for only a few milliseconds.
const CHANGES_AT_ONCE: usize = 10_000;

pub fn run(dir: &Path, input: &replay::Input) -> anyhow::Result<()> {
    let config = Config::load_for_command(&dir.join(config::FILE_NAME))?;
    ensure!(
        config.policies.iter().any(|policy| policy.guard.learn > 0 || policy.guard.known.is_some()),
        "no policy has LEARN or KNOWN, so there is nothing to learn"
    );
    control::ask::<serde::de::IgnoredAny>(dir, &ControlRequest::Status)?;
    let summary = replay::learn(&config, input, Home::secret_of(dir)?)?;
    super::simulate::print(&summary);
    let Learned { changes, times, .. } = summary.learned;
    let (first, last) = times.context("the file has no row that can be replayed")?;
    ensure!(
        !changes.is_empty(),
        "no policy with LEARN or KNOWN has covered a row, so nothing was learned"
    );

    // Shift all times by whole days, so that the file's last row falls within the past day.
    let now = Time::wall();
    let whole_days = |from: Time, to: Time| to.since(from).as_secs() / DAY.as_secs();
    let later = DAY * whole_days(last, now) as u32;
    let earlier =
        if last > now { DAY * (whole_days(now, last) as u32 + 1) } else { Duration::ZERO };
    for ((memory, signature), changes) in changes {
        // Newest first, because the daemon ignores further changes for a recipient that it knows.
        for some in &changes.into_iter().rev().chunks(CHANGES_AT_ONCE) {
            let moved = some.map(|change| change.moved(|at| at + later - earlier));
            let changes = hex::encode(moved.flat_map(|it| write_change(&it)).collect::<Vec<u8>>());
            control::ask::<()>(
                dir,
                &ControlRequest::Teach { memory: memory.clone(), signature, changes },
            )?;
        }
    }
    say!("\nLearned from {} messages over {} days.", summary.messages, whole_days(first, last) + 1);
    if !(later + earlier).is_zero() {
        say!("The file's last day was taken as the latest, whatever its date.");
    }
    if last.since(first) < 7 * DAY {
        say!("That is less than a week, so LEARN only logs until the week is full.");
    }
    Ok(())
}
