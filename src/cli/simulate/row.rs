//! Turns a line's cells into a message, undoing what spreadsheets do to them.

use std::borrow::Cow;
use std::fs::File;

use anyhow::bail;

use super::Options;
use super::dates::{self, DateOrder};
use super::input::{self, Cells, Column};
use crate::config::Field;
use crate::smpp::Part;
use crate::time::Time;

pub struct Row {
    pub line: u64,
    pub time: Time,
    pub user: Option<String>,
    pub source: Option<String>,
    pub destination: Option<String>,
    pub text: Option<String>,
    pub part: Option<Part>,
}

impl Row {
    pub fn has(&self, field: Field) -> bool {
        match field {
            Field::Username => self.user.is_some(),
            Field::Source(_) => self.source.is_some(),
            Field::Destination(_) => self.destination.is_some(),
            Field::Message | Field::Template => self.text.is_some(),
            _ => matches!(field, Field::Connector | Field::OutConnector),
        }
    }
}

pub struct Reader<'a> {
    options: &'a Options,
    order: Option<DateOrder>,
    has_guessed_encoding: bool,
}

fn time_cell<'a>(cells: &'a Cells) -> Cow<'a, str> {
    let cell =
        |column: Column| cells[column as usize].as_deref().map(str::from_utf8)?.ok().map(plain);
    match (cell(Column::Date), cell(Column::Time)) {
        (Some(date), Some(time)) => format!("{date} {time}").trim().to_owned().into(),
        (date, time) => date.or(time).unwrap_or("").into(),
    }
}

/// Without the marks by which a spreadsheet keeps a number as text.
fn plain(cell: &str) -> &str {
    let cell = cell.trim().trim_start_matches('\'');
    cell.trim_start_matches('=')
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(cell)
}

fn address(cell: &str) -> Result<String, String> {
    let cell = plain(cell);
    if cell.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(cell.into());
    }
    let is_number = |text: &str| {
        !text.is_empty()
            && text.chars().all(|c| c.is_ascii_digit() || c.is_whitespace() || "+.,'’".contains(c))
    };
    if cell.split_once(['E', 'e']).is_some_and(|(digits, power)| {
        is_number(digits) && is_number(power) && cell.contains(['+', '.', ','])
    }) {
        return Err(format!(
            "{cell} is a phone number that a spreadsheet has rounded; format that column as text and export again"
        ));
    }
    let whole = [".0", ",0", ".00", ",00"]
        .into_iter()
        .find_map(|zeros| cell.strip_suffix(zeros))
        .unwrap_or(cell);
    Ok(if is_number(cell) {
        whole.replace(|c: char| !c.is_ascii_digit() && c != '+', "")
    } else {
        cell.into()
    })
}

impl<'a> Reader<'a> {
    pub fn new(options: &'a Options) -> Self {
        Reader { options, order: options.date_order, has_guessed_encoding: false }
    }

    /// The outer error ends the run, and the inner one only leaves this row out.
    pub fn row(&mut self, line: u64, cells: Cells) -> anyhow::Result<Result<Row, String>> {
        let written = time_cell(&cells);
        let starts_with_year = written.bytes().take_while(u8::is_ascii_digit).count() >= 4;
        if self.order.is_none()
            && !starts_with_year
            && dates::parse(&written, DateOrder::Dmy) != dates::parse(&written, DateOrder::Mdy)
        {
            self.order = Some(self.find_order(line, &written)?);
        }
        Ok(self.convert(line, &written, &cells))
    }

    fn convert(&mut self, line: u64, written: &str, cells: &Cells) -> Result<Row, String> {
        let time = dates::parse(written, self.order.unwrap_or(DateOrder::Dmy))
            .ok_or_else(|| format!("{written:?} is not a date with a time of day"))?;
        let mut cell = |column: Column| {
            let bytes = cells[column as usize].as_deref()?;
            let text = str::from_utf8(bytes).inspect_err(|_| self.has_guessed_encoding = true);
            Some(text.map_or_else(
                |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
                Cow::Borrowed,
            ))
        };
        let part = cell(Column::Part).and_then(|part| {
            let mut numbers = part.split('/');
            let (number, total) = (numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?);
            Part::new(numbers.next()?.parse().ok()?, total, number)
        });
        let destination = cell(Column::Destination).map(|cell| address(&cell)).transpose()?;
        if let Some(cell) = destination
            .as_ref()
            .filter(|to| !to.contains(|c: char| c.is_ascii_digit()) || to.starts_with('#'))
        {
            return Err(format!("the destination {cell:?} is not a number"));
        }
        Ok(Row {
            line,
            time,
            user: cell(Column::User).map(|user| plain(&user).into()),
            source: cell(Column::Source).map(|cell| address(&cell)).transpose()?,
            destination,
            text: cell(Column::Text).map(Cow::into_owned),
            part,
        })
    }

    /// Looks through the file for a date that can be read in only one order. If all rows are of one
    /// day, the order changes no verdict.
    fn find_order(&self, line: u64, written: &str) -> anyhow::Result<DateOrder> {
        let (mut found, mut shifts) = (None, std::collections::HashSet::new());
        let is_rereadable = self.options.file.is_file();
        if is_rereadable {
            input::read(
                File::open(&self.options.file)?,
                self.options.encoding,
                &mut |_, cells| {
                    let written = cells.as_ref().map(time_cell).unwrap_or_default();
                    match [DateOrder::Dmy, DateOrder::Mdy]
                        .map(|order| dates::parse(&written, order))
                    {
                        [Some(_), None] => found = Some(DateOrder::Dmy),
                        [None, Some(_)] => found = Some(DateOrder::Mdy),
                        [Some(a), Some(b)] => drop(shifts.insert(a.0.wrapping_sub(b.0))),
                        [None, None] => {}
                    }
                    Ok(found.is_none())
                },
            )?;
        }
        match found {
            Some(order) => Ok(order),
            None if shifts.len() == 1 && self.options.rows.is_none() => Ok(DateOrder::Dmy),
            None => bail!(
                "line {line}: in {written:?} either the day or the month may come first; say which with --date-order dmy or mdy"
            ),
        }
    }

    pub fn note(&self) -> Option<String> {
        self.has_guessed_encoding.then(|| {
            "The file is not UTF-8, and was read as windows-1252; --encoding names another.".into()
        })
    }
}
