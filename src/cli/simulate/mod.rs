//! `emgd simulate`: past traffic through the daemon's own engine and queue, with no live state.

mod dates;
mod input;
mod replay;
mod report;
mod row;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use dates::DateOrder;
use indicatif::{ProgressBar, ProgressStyle};
use replay::Replay;
use report::Report;
use row::Row;

use crate::config::{self, Config};
use crate::time::{Time, parse_span};

#[derive(clap::Args)]
#[command(
    after_help = "The file needs the column time, and may have user, source, destination and text."
)]
pub struct Options {
    /// CSV, JSON Lines, or the log of an incoming connector
    file: PathBuf,
    /// The configuration to try [default: server.cfg in --dir]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The incoming connector that the traffic comes by [default: the first]
    #[arg(long)]
    connector: Option<String>,
    /// How far out of order a row may be and still be put in its place
    #[arg(long, default_value = "5M", value_parser = parse_span)]
    max_age: Duration,
    /// How to read a date such as 01/02/2026, where the file does not show it
    #[arg(long, value_enum)]
    date_order: Option<DateOrder>,
    /// The file's encoding, such as windows-1251 [default: UTF-8 or UTF-16, else windows-1252]
    #[arg(long, value_parser = encoding)]
    encoding: Option<&'static encoding_rs::Encoding>,
    /// Write each row's verdict to this CSV file
    #[arg(long, value_name = "FILE")]
    rows: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn encoding(label: &str) -> Result<&'static encoding_rs::Encoding, &'static str> {
    encoding_rs::Encoding::for_label(label.as_bytes()).ok_or("no encoding has this name")
}

pub fn run(dir: &Path, options: &Options) -> anyhow::Result<()> {
    let config = Config::load_file(&options.config.clone().unwrap_or(dir.join(config::FILE_NAME)))?;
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
    let mut replay = Replay::new(&config, options, Report::new(&config, options.rows.as_deref())?)?;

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
    if options.json {
        super::print_json(&summary)?
    } else {
        summary.print()
    }
    ensure!(summary.messages > 0, "{name} has no row that can be replayed");
    Ok(())
}
