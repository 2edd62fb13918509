//! Turns records into messages, undoing the formatting that spreadsheets apply to cells.

use std::borrow::Cow;

use indicatif::ProgressBar;

use super::columns::{self, Column};
use super::dates::{self, DateOrder};
use super::formats::Source;
use super::layout::{Cells, Layout, Picker};
use super::record::{AND, NonSubmission, Record};
use crate::config::Field;
use crate::sheet::{self, plain};
use crate::smpp::Part;
use crate::time::Time;

#[derive(Clone)]
pub struct Row {
    pub line: u64,
    pub time: Time,
    pub user: Option<String>,
    pub source: Option<String>,
    pub destination: Option<String>,
    pub text: Option<String>,
    pub part: Option<Part>,
    pub confirmed: Option<Time>,
    /// The message's id, if the export can have several rows for one message.
    pub id: Option<String>,
}

impl Row {
    pub fn has(&self, field: Field) -> bool {
        match field {
            Field::Username => self.user.is_some(),
            Field::Source(_) => self.source.is_some(),
            Field::Destination(_) | Field::Country | Field::NumberType => {
                self.destination.is_some()
            }
            Field::Message | Field::Template => self.text.is_some(),
            _ => matches!(field, Field::Connector | Field::OutConnector),
        }
    }
}

/// Why a record gives no row.
pub enum Skipped {
    NonSubmission(NonSubmission),
    Unreadable(String),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "line {line}: in {written:?} either the day or the month may come first, and the verdicts \
     differ; say which with --date-order dmy or mdy"
)]
pub struct AmbiguousDate {
    line: u64,
    written: String,
}

pub struct Reader<'a> {
    pub source: &'a Source,
    pub layout: &'a Layout,
    pub order: Option<DateOrder>,
    pub has_guessed_encoding: bool,
}

fn time_cell<'a>(cells: &Cells<'a>) -> Cow<'a, str> {
    let cell = |column: Column| str::from_utf8(cells[column as usize]?).ok().map(plain);
    match (cell(Column::Date), cell(Column::Time)) {
        (Some(date), Some(time)) => format!("{date} {time}").trim().to_owned().into(),
        (date, time) => date.or(time).unwrap_or("").into(),
    }
}

fn destination(cell: &str) -> Result<String, String> {
    let number = sheet::phone_number(cell.trim_start_matches("tel:"))?;
    number.map(Cow::into_owned).ok_or_else(|| format!("the destination {cell:?} is not a number"))
}

fn is_receipt(text: &str) -> bool {
    text.starts_with("id:") && text.contains(" stat:")
}

impl Reader<'_> {
    /// Calls `visit` with each row in the file's order, until `visit` returns false.
    pub fn read(
        &mut self,
        progress: &ProgressBar,
        mut visit: impl FnMut(u64, Result<Row, Skipped>) -> bool,
    ) -> anyhow::Result<()> {
        let mut picker = Picker::new(self.layout);
        self.source.read(progress, &mut |line, record| {
            let cells = match record {
                Record::NonSubmission(kind) => {
                    return Ok(visit(line, Err(Skipped::NonSubmission(kind))));
                }
                Record::Unreadable(cause) => {
                    return Ok(visit(line, Err(Skipped::Unreadable(cause))));
                }
                _ => picker.pick(&record),
            };
            let direction = cells[Column::Direction as usize].map(String::from_utf8_lossy);
            if let Some(kind) = direction.and_then(|cell| columns::non_submission(&cell)) {
                return Ok(visit(line, Err(Skipped::NonSubmission(kind))));
            }
            let written = time_cell(&cells);
            self.detect_date_order(line, &written)?;
            let recipients =
                cells[Column::Destination as usize].map(|cell| cell.split(|&it| it == AND as u8));
            let mut recipients = recipients
                .into_iter()
                .flatten()
                .map(Some)
                .chain(cells[Column::Destination as usize].is_none().then_some(None));
            Ok(recipients.all(|to| visit(line, self.convert(line, &written, &cells, to))))
        })
    }

    fn detect_date_order(&mut self, line: u64, written: &str) -> anyhow::Result<()> {
        let starts_with_year = written.bytes().take_while(u8::is_ascii_digit).count() >= 4;
        if self.order.is_none()
            && !starts_with_year
            && dates::parse(written, DateOrder::Dmy) != dates::parse(written, DateOrder::Mdy)
        {
            self.order = Some(self.find_order(line, written)?);
        }
        Ok(())
    }

    fn convert(
        &mut self,
        line: u64,
        written: &str,
        cells: &Cells,
        to: Option<&[u8]>,
    ) -> Result<Row, Skipped> {
        let order = self.order.unwrap_or(DateOrder::Dmy);
        let mut cell = |column: Column| {
            let bytes = cells[column as usize]?;
            let text = str::from_utf8(bytes).inspect_err(|_| self.has_guessed_encoding = true);
            Some(text.map_or_else(
                |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
                Cow::Borrowed,
            ))
        };
        let text = cell(Column::Text).map(Cow::into_owned);
        if text.as_deref().is_some_and(is_receipt) {
            return Err(Skipped::NonSubmission(NonSubmission::Receipt));
        }
        let time = dates::parse(written, order);
        let time = time.ok_or_else(|| {
            Skipped::Unreadable(format!("{written:?} is not a date with a time of day"))
        })?;
        let part = cell(Column::Part).and_then(|part| {
            let mut numbers = part.split('/');
            let (number, total) = (numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?);
            Part::new(numbers.next()?.parse().ok()?, total, number)
        });
        let confirmed = match cell(Column::Confirmed).map(|it| plain(&it).to_lowercase()).as_deref()
        {
            None | Some("" | "-" | "0" | "no" | "false" | "null") => None,
            Some("1" | "yes" | "true") => Some(time),
            Some(_) => {
                let written = cell(Column::Confirmed).unwrap_or_default();
                let at = dates::parse(plain(&written), order);
                Some(at.ok_or_else(|| {
                    Skipped::Unreadable(format!("{written:?} is not the time of a confirmation"))
                })?)
            }
        };
        let source = |cell: Cow<str>| {
            Ok(sheet::phone_number(&cell)?.unwrap_or(plain(&cell).into()).into_owned())
        };
        Ok(Row {
            line,
            time,
            user: cell(Column::User).map(|user| plain(&user).into()),
            source: cell(Column::Source).map(source).transpose().map_err(Skipped::Unreadable)?,
            destination: to
                .map(|to| destination(&latin1_unless_utf8(to)))
                .transpose()
                .map_err(Skipped::Unreadable)?,
            text,
            part,
            confirmed,
            id: cell(Column::Id).filter(|id| !id.is_empty()).map(Cow::into_owned),
        })
    }

    /// Looks through the file for a date that can be read in only one order.
    fn find_order(&self, line: u64, written: &str) -> anyhow::Result<DateOrder> {
        let (mut found, mut picker) = (None, Picker::new(self.layout));
        self.source.read(&ProgressBar::hidden(), &mut |_, record| {
            let written = time_cell(&picker.pick(&record));
            match [DateOrder::Dmy, DateOrder::Mdy].map(|order| dates::parse(&written, order)) {
                [Some(_), None] => found = Some(DateOrder::Dmy),
                [None, Some(_)] => found = Some(DateOrder::Mdy),
                _ => {}
            }
            Ok(found.is_none())
        })?;
        Ok(found.ok_or_else(|| AmbiguousDate { line, written: written.into() })?)
    }
}

/// A spreadsheet may group digits with no-break spaces, which in Latin-1 are not valid UTF-8.
fn latin1_unless_utf8(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| encoding_rs::mem::decode_latin1(bytes), Cow::Borrowed)
}
