//! The flags of `emgd simulate` and `emgd learn`.

use std::path::PathBuf;
use std::time::Duration;

use super::export::{Choice, DateOrder};
use crate::time::parse_span;

#[derive(clap::Args)]
#[command(
    after_help = "The file needs a time for each message, and may have its user, source, destination, text and the time when it was confirmed. \
                  The columns are found by their names and values, and rows may come in any order."
)]
pub struct Input {
    /// CSV, JSON, Kannel's access log, or the log of an incoming connector
    pub file: PathBuf,
    /// The incoming connector that the traffic comes by [default: the first]
    #[arg(long)]
    pub connector: Option<String>,
    /// Say which column is which, as in time=sent_at or user=api_key; with no name, there is none
    #[arg(long = "column", value_name = "MEANING=NAME")]
    pub columns: Vec<Choice>,
    /// The user of the rows that name none
    #[arg(long)]
    pub user: Option<String>,
    /// Leave out rows that are further out of order than this, instead of sorting the file in memory
    #[arg(long, value_parser = parse_span)]
    pub max_age: Option<Duration>,
    /// How to read a date such as 01/02/2026, where the file does not show it
    #[arg(long, value_enum)]
    pub date_order: Option<DateOrder>,
    /// The file's encoding, such as windows-1251 [default: UTF-8 or UTF-16, else windows-1252]
    #[arg(long, value_parser = encoding)]
    pub encoding: Option<&'static encoding_rs::Encoding>,
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub input: Input,
    /// The configuration to try [default: server.cfg in --dir]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Write each row's verdict to this CSV file
    #[arg(long, value_name = "FILE")]
    pub rows: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

fn encoding(label: &str) -> Result<&'static encoding_rs::Encoding, &'static str> {
    encoding_rs::Encoding::for_label(label.as_bytes()).ok_or("no encoding has this name")
}
