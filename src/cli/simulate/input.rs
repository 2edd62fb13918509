//! Finds out what kind of file this is, and reads it as lines of cells.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::Context;
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

/// How much of a file is looked at to tell its kind and find its header.
const SAMPLE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub enum Column {
    Time,
    /// For files that have the day and the time of day apart.
    Date,
    User,
    Source,
    Destination,
    Text,
    Part,
}

/// By [`Column`]. None where the file has no such column.
pub type Cells<'a> = [Option<Cow<'a, [u8]>>; 7];

/// Is shown each line's number with its cells, or why it has none. Returns whether to go on.
pub type Visit<'a> = dyn FnMut(u64, Result<Cells, String>) -> anyhow::Result<bool> + 'a;

impl Column {
    fn named(name: &[u8]) -> Option<Column> {
        let letters: Vec<u8> = name
            .iter()
            .filter(|byte| byte.is_ascii_alphanumeric())
            .map(u8::to_ascii_lowercase)
            .collect();
        Some(match &letters[..] {
            b"time" | b"timeutc" | b"timestamp" | b"datetime" | b"ts" | b"sentat"
            | b"createdat" => Column::Time,
            b"date" => Column::Date,
            b"user" | b"username" | b"systemid" | b"account" => Column::User,
            b"source" | b"sourceaddr" | b"from" | b"sender" | b"src" => Column::Source,
            b"destination" | b"destinationaddr" | b"destaddr" | b"dest" | b"to" | b"recipient"
            | b"msisdn" | b"dst" => Column::Destination,
            b"text" | b"message" | b"shortmessage" | b"body" | b"content" => Column::Text,
            _ => return None,
        })
    }
}

/// Returns the first bytes of `source`, and a reader of all of it.
fn peek(mut source: impl Read) -> std::io::Result<(Vec<u8>, impl Read)> {
    let mut sample = Vec::new();
    source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
    Ok((sample.clone(), Cursor::new(sample).chain(source)))
}

pub fn read(
    file: impl Read,
    encoding: Option<&'static Encoding>,
    visit: &mut Visit,
) -> anyhow::Result<()> {
    let (sample, file) = peek(file)?;
    let unmarked = match sample[..] {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, ..] | [0x1F, 0x8B, ..] => {
            anyhow::bail!("this is a workbook or an archive; save or unpack it as CSV")
        }
        [0, _, ..] => Some(encoding_rs::UTF_16BE),
        [_, 0, ..] => Some(encoding_rs::UTF_16LE),
        _ => None,
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding.or(unmarked))
        .bom_override(true)
        .strip_bom(true)
        .build(file);
    let (sample, text) = peek(decoded)?;
    let first = sample.trim_ascii_start();
    match first {
        [b'{', ..] => lines(text, visit, json_cells),
        [b'[', ..] if matches!(first[1..].trim_ascii_start(), [b'{', ..]) => {
            anyhow::bail!("this is one JSON array; write one object on each line")
        }
        _ if first.get(26..28) == Some(b" |") && first.get(36) == Some(&b'|') => {
            lines(text, visit, log_cells)
        }
        _ => table(text, &sample, visit),
    }
}

fn lines(
    text: impl Read,
    visit: &mut Visit,
    cells: fn(&str) -> Option<Result<Cells<'static>, String>>,
) -> anyhow::Result<()> {
    for (number, line) in (1..).zip(BufReader::new(text).split(b'\n')) {
        let line = line?;
        let line = str::from_utf8(&line)
            .map_or_else(|_| encoding_rs::WINDOWS_1252.decode(&line).0, Cow::Borrowed);
        let line =
            line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\x1A'));
        if let Some(cells) = (!line.is_empty()).then(|| cells(line)).flatten()
            && !visit(number, cells)?
        {
            break;
        }
    }
    Ok(())
}

fn json_cells(line: &str) -> Option<Result<Cells<'static>, String>> {
    let object = serde_json::from_str::<serde_json::Map<_, _>>(line)
        .map_err(|error| format!("not a JSON object: {error}"));
    Some(object.map(|object| {
        let mut cells = Cells::default();
        for (column, value) in object
            .into_iter()
            .filter_map(|(name, value)| Some((Column::named(name.as_bytes())?, value)))
        {
            cells[column as usize] = match value {
                serde_json::Value::Null => None,
                serde_json::Value::String(text) => Some(text.into_bytes().into()),
                other => Some(other.to_string().into_bytes().into()),
            };
        }
        cells
    }))
}

/// Refused messages count too: they are part of what was tried.
fn log_cells(line: &str) -> Option<Result<Cells<'static>, String>> {
    let (time, event) =
        line.split_once(" |").and_then(|(time, rest)| Some((time, rest.split_once("| ")?.1)))?;
    let mut cells = Cells::default();
    cells[Column::Time as usize] = Some(Vec::from(time).into());
    for (name, value) in
        crate::logfmt::fields(event.strip_prefix("received ").or(event.strip_prefix("refused "))?)
    {
        if let Some(column) =
            Column::named(name.as_bytes()).or((name == "part").then_some(Column::Part))
        {
            cells[column as usize] = Some(value.into_bytes().into());
        }
    }
    cells[Column::Destination as usize].is_some().then_some(Ok(cells))
}

fn csv_reader<R: Read>(text: R, separator: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text)
}

/// The header is the row, under any separator, that names the most columns.
fn find_header(sample: &[u8]) -> Option<(u8, usize, csv::ByteRecord)> {
    let rows = b",;\t|".iter().flat_map(|&separator| {
        let rows = csv_reader(sample, separator).into_byte_records().take(50).flatten().enumerate();
        rows.map(move |(index, row)| (separator, index, row))
    });
    let with_time = rows.filter(|(.., row)| {
        row.iter().any(|name| matches!(Column::named(name), Some(Column::Time | Column::Date)))
    });
    with_time.min_by_key(|(_, index, row)| {
        (std::cmp::Reverse(row.iter().filter_map(Column::named).count()), *index)
    })
}

/// Whether a cell goes on with a line that has a cell much like this row's time.
fn has_swallowed_rows(row: &csv::ByteRecord, time: &[u8], separator: u8) -> bool {
    let is_alike = |cell: &[u8]| {
        let shape = |byte: &u8| if byte.is_ascii_digit() { b'0' } else { *byte };
        time.len() >= 8
            && cell.trim_ascii().iter().map(shape).eq(time.trim_ascii().iter().map(shape))
    };
    let mut later_lines = row.iter().flat_map(|cell| cell.split(|&byte| byte == b'\n').skip(1));
    memchr::memchr(b'\n', row.as_slice()).is_some()
        && later_lines.any(|line| {
            line.contains(&separator) && line.split(|&byte| byte == separator).any(is_alike)
        })
}

fn table(text: impl Read, sample: &[u8], visit: &mut Visit) -> anyhow::Result<()> {
    let expected =
        "no header names a time column; expected time, user, source, destination and text";
    let (separator, header_index, header) = find_header(sample).context(expected)?;
    let mut places = [None; 7];
    for (place, name) in header.iter().enumerate() {
        if let Some(column) = Column::named(name) {
            let first = *places[column as usize].get_or_insert(place);
            anyhow::ensure!(
                first == place,
                "the columns {} and {} mean the same; rename one",
                header[first].escape_ascii(),
                name.escape_ascii()
            );
        }
    }
    let is_blank =
        |cell: &[u8]| cell.iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x1A);
    let (mut reader, mut row) = (csv_reader(text, separator), csv::ByteRecord::new());
    for index in 0.. {
        if !reader.read_byte_record(&mut row)? {
            break;
        }
        if index <= header_index || row.iter().all(is_blank) || row == header {
            continue;
        }
        let line = row.position().map_or(0, csv::Position::line);
        let time = places[Column::Date as usize]
            .or(places[Column::Time as usize])
            .and_then(|place| row.get(place));
        anyhow::ensure!(
            !has_swallowed_rows(&row, time.unwrap_or_default(), separator),
            "line {line}: a quote is not closed, so later rows read as part of this one"
        );
        let cells = match row.iter().skip(header.len()).all(is_blank) {
            true => {
                Ok(places.map(|place| place.map(|place| row.get(place).unwrap_or_default().into())))
            }
            false => {
                Err("it has more cells than the header; is a separator in a text not quoted?"
                    .into())
            }
        };
        if !visit(line, cells)? {
            break;
        }
    }
    Ok(())
}
