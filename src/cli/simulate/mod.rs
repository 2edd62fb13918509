//! `emgd simulate`: past traffic through the daemon's own engine and queue, with no live state.

mod dates;
mod input;
mod options;
mod replay;
mod report;
mod row;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
pub use options::Options;
use replay::Replay;
use report::{Report, Summary};
use row::Row;

use crate::config::{self, Config};
use crate::time::Time;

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
    let mut replay = Replay::new(config, options, Report::new(config, options.rows.as_deref())?)?;

    // Rows wait here until no earlier one can come. Their numbers keep those of one time in order.
    let mut waiting: BTreeMap<(Time, u64), Box<Row>> = BTreeMap::new();
    let (mut newest, mut newest_line) = (Time::ZERO, 0);
    let mut reader = row::Reader::new(options);
    input::read(bar.wrap_read(file), options.encoding, &mut |line, cells| {
        match cells.map_or_else(|cause| Ok(Err(cause)), |cells| reader.row(line, cells))? {
            Err(cause) => replay.report.unreadable(line, &cause),
            Ok(row) if row.time + options.max_age < newest => {
                replay.report.late(&row, newest_line)?
            }
            Ok(row) => {
                (newest, newest_line) = (newest, newest_line).max((row.time, line));
                waiting.insert((row.time, line), row.into());
            }
        }
        while let Some(first) =
            waiting.first_entry().filter(|first| first.key().0 + options.max_age <= newest)
        {
            replay.submit(*first.remove())?;
        }
        Ok(true)
    })
    .with_context(|| name.to_string())?;
    waiting.into_values().try_for_each(|row| replay.submit(*row))?;
    bar.finish_and_clear();

    let mut summary = replay.finish()?;
    summary.notes.extend(reader.note());
    Ok(summary)
}
