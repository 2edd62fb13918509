//! `export`. It is no `Operation`, because its answer is a stream of text and not one JSON value.

use std::io::Write;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::operations::{AdminContext, Day, Words, days};
use crate::history::export::Row;
use crate::{background, daemon, sheet};

pub const PATH: &str = "export";

/// Write a record of each message that `trace` still knows, oldest first. There is no text in it
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Export {
    /// The first day, such as 2026-01-01, in the general TIMEZONE
    #[arg(long, value_name = "DAY")]
    since: Option<Day>,
    /// The last day
    #[arg(long, value_name = "DAY")]
    until: Option<Day>,
    /// Only this user's: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<Words>,
    /// CSV with a header, or one JSON object on each line
    #[arg(skip)]
    #[serde(default)]
    pub format: Format,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
pub enum Format {
    #[default]
    Csv,
    Json,
}

impl Format {
    pub fn content_type(self) -> &'static str {
        match self {
            Format::Csv => "text/csv",
            Format::Json => "application/x-ndjson",
        }
    }
}

/// The text of an export, a piece at a time.
pub struct Pieces {
    pub warnings: Vec<String>,
    /// The pieces are read ahead by one. After an error, no more come.
    pub pieces: flume::Receiver<anyhow::Result<String>>,
}

impl Export {
    /// The export goes on for as long as the receiver of its pieces is kept.
    pub async fn start(self, context: AdminContext) -> anyhow::Result<Pieces> {
        let (days, user) =
            (days(self.since.as_ref(), self.until.as_ref())?, self.user.map(|user| user.value));
        let mut export = context.handle.export(days, user).await?;
        let (warnings, (sender, pieces)) =
            (std::mem::take(&mut export.warnings), flume::bounded(1));
        tokio::spawn(async move {
            if let Err(error) = send_all(export, self.format, &sender).await {
                let _ = sender.send_async(Err(error)).await;
            }
        });
        Ok(Pieces { warnings, pieces })
    }
}

async fn send_all(
    mut export: daemon::Export,
    format: Format,
    sender: &flume::Sender<anyhow::Result<String>>,
) -> anyhow::Result<()> {
    let mut piece =
        if format == Format::Csv { Row::COLUMNS.join(",") + "\n" } else { String::new() };
    while piece.is_empty() || sender.send_async(Ok(piece)).await.is_ok() {
        let rows = export.next_rows().await?;
        if rows.is_empty() {
            break;
        }
        piece = background::run(move || write(rows, format)).await??;
    }
    Ok(())
}

fn write(rows: Vec<Row>, format: Format) -> anyhow::Result<String> {
    let mut text = Vec::with_capacity(256 * rows.len());
    match format {
        Format::Json => {
            for row in rows {
                serde_json::to_writer(&mut text, &row)?;
                text.write_all(b"\n")?;
            }
        }
        Format::Csv => {
            let mut csv = csv::WriterBuilder::new().has_headers(false).from_writer(&mut text);
            rows.into_iter().try_for_each(|row| csv.serialize(for_spreadsheet(row)))?;
            csv.flush()?;
        }
    }
    Ok(String::from_utf8(text)?)
}

/// A spreadsheet must not run what a peer has written as a formula.
fn for_spreadsheet(mut row: Row) -> Row {
    let cells = [&mut row.user, &mut row.from, &mut row.to]
        .into_iter()
        .chain(&mut row.smsc_id)
        .chain(&mut row.error);
    for cell in cells {
        if let std::borrow::Cow::Owned(escaped) = sheet::harmless(cell) {
            *cell = escaped;
        }
    }
    row
}

/// Reads the request from the JSON that a query string has given.
pub fn parse(json: Value) -> Result<Export, String> {
    serde_path_to_error::deserialize(json).map_err(|error| error.to_string())
}
