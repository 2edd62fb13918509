//! `emgd simulate`: past traffic through the daemon's own engine and queue, with no live state.

mod dates;
mod feed;
mod input;
mod options;
mod questions;
mod replay;
mod report;
mod row;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
pub use options::Options;
use questions::{Entrance, Questioner};
use replay::Replay;
use report::{Report, Summary};

use crate::config::{self, Config};
use crate::throttle::Secret;

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let config =
        Config::load_for_command(&options.config.clone().unwrap_or(dir.join(config::FILE_NAME)))?;
    let summary = summarise(&config, options)?;
    if options.json {
        super::table::print_json(&summary)?
    } else {
        summary.print()
    }
    ensure!(summary.messages > 0, "{} has no row that can be replayed", options.file.display());
    Ok(())
}

pub fn summarise(config: &Config, options: &Options) -> anyhow::Result<Summary> {
    let name = options.file.display();
    let file = File::open(&options.file).with_context(|| format!("cannot read {name}"))?;
    let bar = ProgressBar::new(file.metadata()?.len())
        .with_style(ProgressStyle::with_template("{bar:40} {percent}%, {eta} left")?);
    ensure!(
        options.rows.as_ref().and_then(|rows| rows.canonicalize().ok()).is_none_or(|rows| options
            .file
            .canonicalize()
            .ok()
            != Some(rows)),
        "--rows would overwrite {name}"
    );
    let (entrance, secret) = (Entrance::choose(config, options)?, Secret::random()?);
    let mut report = Report::new(config, options.rows.as_deref())?;
    let users = entrance.users().unwrap_or_else(|error| {
        report.note(format!("Users' own policies and routes are left out: {error}"));
        Default::default()
    });
    let questioner = Questioner::new(entrance, users, secret);

    // Reading takes about as long as judging, so each has a thread.
    let (sender, batches) = flume::bounded(8);
    let (note, summary) = std::thread::scope(|scope| {
        let summary = scope.spawn(|| Replay::new(config, entrance, secret, report).run(batches));
        (feed::feed(bar.wrap_read(file), options, questioner, sender), summary.join())
    });
    bar.finish_and_clear();
    let note = note.with_context(|| name.to_string())?;
    let mut summary = summary.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    summary.notes.extend(note);
    Ok(summary)
}
