//! `emgd report`

use std::collections::BTreeSet;
use std::path::Path;

use itertools::Itertools;

use super::table::{self, or_dash, row};
use crate::admin::control::call;
use crate::admin::operations::Report;
use crate::history::report::{By, ReportLine};
use crate::sheet;

const COUNTS: [&str; 7] =
    ["accepted", "rejected", "sent", "parts", "delivered", "failed", "pending"];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    request: Report,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, Options { mut request, csv, json }: Options) -> anyhow::Result<()> {
    let (mut lines, mut warnings, mut next) = (Vec::new(), BTreeSet::new(), Some(0));
    while let Some(after) = next {
        request.after = after;
        let page = call(dir, &request)?;
        lines.extend(page.items);
        warnings.extend(page.warnings);
        next = page.next;
    }
    table::warn(&Vec::from_iter(warnings));
    let by = request.by();
    let cost = lines.iter().any(|line| line.cost.is_some()).then_some("cost");
    let titles = by.iter().map(|by| by.word()).chain(COUNTS).chain(cost);
    if json {
        table::print_json(&lines)?;
    } else if csv {
        let mut out = csv::Writer::from_writer(Vec::new());
        out.write_record(titles)?;
        for line in &lines {
            out.write_record(cells(line, &by, |by, value| match by {
                By::Day => value.into(),
                _ => sheet::as_text(value).into(),
            }))?;
        }
        say!("{}", String::from_utf8_lossy(&out.into_inner()?).trim_end());
    } else if lines.is_empty() {
        say!("No message was accepted or rejected on those days.");
    } else {
        let rows = lines.iter().map(|line| cells(line, &by, |_, value| or_dash(Some(value))));
        table::print(&titles.map(str::to_uppercase).join("|"), rows);
    }
    Ok(())
}

fn cells(line: &ReportLine, by: &[By], show: impl Fn(By, &str) -> String) -> Vec<String> {
    let ReportLine { accepted, rejected, sent, parts, delivered, failed, pending, .. } = line;
    let values = by.iter().map(|&by| show(by, line.value(by)));
    let counts = row![accepted, rejected, sent, parts, delivered, failed, pending];
    values.chain(counts).chain(line.cost.map(|cost| cost.to_string())).collect()
}
