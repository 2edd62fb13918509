//! `emgd export`

use std::io::{self, Write};
use std::path::Path;

use super::table;
use crate::admin::control::{self, ExportLine};
use crate::admin::export::{Export, Format};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    request: Export,
    /// Print CSV, which `emgd simulate` can read. This is the default
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print one JSON object on each line
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, Options { mut request, json, .. }: Options) -> anyhow::Result<()> {
    request.format = if json { Format::Json } else { Format::Csv };
    let mut out = io::stdout().lock();
    for line in control::export(dir, request)? {
        match line? {
            ExportLine::Warnings(warnings) => table::warn(&warnings),
            ExportLine::Text(text) => match out.write_all(text.as_bytes()) {
                // As in `emgd export | head`.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                written => written?,
            },
            ExportLine::End => return Ok(out.flush()?),
        }
    }
    anyhow::bail!("emgd has stopped before the end of the export")
}
