//! Reads CSV, detecting the separator and skipping any title rows above the header.

use std::cmp::Reverse;
use std::io::Read;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::columns::Column;
use super::dates;
use super::record::{Record, Visit};

/// The input is made to end in these bytes, which read as a blank line. If a row's last cell ends
/// in them, the row has a quote that was never closed.
const END: &[u8] = b"\n\x1A";

fn reader<R: Read>(text: R, separator: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).from_reader(text)
}

fn has_time(cell: &[u8]) -> bool {
    str::from_utf8(cell).is_ok_and(dates::looks_like_time)
}

/// Returns the separator, the header's row index and the header. Of the rows that name a time
/// column or stand right above a time, the header has the most known names, and then the most
/// cells.
fn find_header(sample: &[u8]) -> Option<(u8, usize, ByteRecord)> {
    let mut best = None;
    for &separator in b",;\t|" {
        let rows: Vec<ByteRecord> =
            reader(sample, separator).into_byte_records().take(50).flatten().collect();
        for (index, row) in rows.iter().enumerate().filter(|(_, row)| !row.iter().any(has_time)) {
            let names = || row.iter().map(String::from_utf8_lossy);
            let named = names().filter(|name| Column::ALL.iter().any(|it| it.rank(name).is_some()));
            let is_timed = names().any(|name| Column::Time.rank(&name).is_some())
                || rows.get(index + 1).is_some_and(|next| next.iter().any(has_time));
            let score = (named.count(), row.len(), Reverse(index));
            if is_timed && best.as_ref().is_none_or(|(most, _)| score > *most) {
                best = Some((score, (separator, index, row.clone())));
            }
        }
    }
    best.map(|(_, header)| header)
}

/// Whether an unclosed quote seems to have pulled later rows into a cell of `row`. The sign is a
/// further line in the cell that has separators and a value shaped like this row's time.
fn has_swallowed_rows(row: &ByteRecord, separator: u8) -> bool {
    let is_unix_time = |cell: &&[u8]| {
        matches!((cell.len(), cell.first()), (10 | 13, Some(b'1')))
            && cell.iter().all(u8::is_ascii_digit)
    };
    let time = row.iter().find(|cell| has_time(cell)).or(row.iter().find(is_unix_time));
    let time = time.unwrap_or_default();
    let is_alike = |cell: &[u8]| {
        let shape = |byte: &u8| if byte.is_ascii_digit() { b'0' } else { *byte };
        time.len() >= 8
            && cell.trim_ascii().iter().map(shape).eq(time.trim_ascii().iter().map(shape))
    };
    let mut later_lines = row.iter().flat_map(|cell| cell.split(|&byte| byte == b'\n').skip(1));
    later_lines.any(|line| {
        line.contains(&separator) && line.split(|&byte| byte == separator).any(is_alike)
    })
}

pub fn read(text: impl Read, sample: &[u8], visit: &mut Visit) -> anyhow::Result<()> {
    let expected =
        "no header names a time column; expected time, user, source, destination and text";
    let (separator, header_index, header) = find_header(sample).context(expected)?;
    let is_blank =
        |cell: &[u8]| cell.iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x1A);
    let (mut reader, mut row) = (reader(text.chain(&END[1..]), separator), ByteRecord::new());
    for index in 0.. {
        if !reader.read_byte_record(&mut row)? {
            break;
        }
        if index <= header_index || row.iter().all(is_blank) || row == header {
            continue;
        }
        // `row.position()` points at any blank lines before the row, so count back from its end.
        let inner_lines = memchr::memchr_iter(b'\n', row.as_slice()).count() as u64;
        let unclosed = row.as_slice().strip_suffix(END);
        let line =
            reader.position().line().saturating_sub(inner_lines + u64::from(unclosed.is_none()));
        let ends_the_file = unclosed.is_some_and(|row| row.trim_ascii_end().contains(&b'\n'));
        ensure!(
            inner_lines == 0 || !ends_the_file && !has_swallowed_rows(&row, separator),
            "line {line}: a quote is not closed, so later rows read as part of this one"
        );
        let record = match row.iter().skip(header.len()).all(is_blank) {
            true => Record::Cells { header: &header, row: &row },
            false => Record::Unreadable(
                "it has more cells than the header; is a separator in a text not quoted?".into(),
            ),
        };
        if !visit(line, record)? {
            break;
        }
    }
    Ok(())
}
