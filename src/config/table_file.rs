//! Reads the list and price files that server.cfg names, as editors and spreadsheets save them.

use std::path::Path;

use super::problem::Origin;
use super::section::Context;
use super::syntax;
use super::value::Parsed;

/// At most this many unreadable lines are reported one by one.
const MAX_REPORTED_LINES: usize = 10;

/// Calls `take` with the cells of each line that is not blank, and reports the lines for which
/// `take` fails. Returns a checksum of the file.
#[expect(clippy::disallowed_methods, reason = "it is part of Config::load")]
pub fn read(
    context: &Context,
    path: &Path,
    mut take: impl FnMut(&[&str]) -> Parsed<()>,
) -> Parsed<u32> {
    let name = path.display();
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    if matches!(bytes[..], [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, ..] | [0x1F, 0x8B, ..]) {
        return Err(format!("{name} is a workbook or an archive; save it as text or CSV"));
    }
    let text = match syntax::decode(&bytes) {
        text if text.contains(char::REPLACEMENT_CHARACTER) => {
            encoding_rs::WINDOWS_1252.decode(&bytes).0
        }
        text => text,
    };
    let (mut cells, mut separator, mut mistakes) = (Vec::new(), None, 0);
    for (line, content) in syntax::numbered_lines(&text) {
        let content = syntax::without_comment(content);
        separator =
            separator.or_else(|| ['\t', ';', ','].into_iter().find(|&it| content.contains(it)));
        split(content, separator, &mut cells);
        if cells.iter().all(|cell| cell.is_empty()) || content.starts_with("sep=") {
            continue;
        }
        if let Err(cause) = take(&cells) {
            mistakes += 1;
            if mistakes <= MAX_REPORTED_LINES {
                context.error(&Origin { source: name.to_string(), line }, cause);
            }
        }
    }
    if mistakes > MAX_REPORTED_LINES {
        return Err(format!("{mistakes} lines of {name} cannot be read"));
    }
    Ok(crc32fast::hash(&bytes))
}

fn split<'a>(line: &'a str, separator: Option<char>, cells: &mut Vec<&'a str>) {
    let mut is_quoted = false;
    let ends_cell = |sign: char| {
        is_quoted ^= sign == '"';
        !is_quoted && Some(sign) == separator
    };
    cells.clear();
    cells.extend(
        line.split(ends_cell).map(|cell| cell.trim().trim_matches(['=', '"', '\'']).trim()),
    );
}

/// The index of the column whose title contains one of `words`. Earlier words are preferred.
pub fn column(header: &[&str], words: &[&str]) -> Option<usize> {
    let titles: Vec<String> = header.iter().map(|title| title.to_lowercase()).collect();
    words.iter().find_map(|word| titles.iter().position(|title| title.contains(word)))
}
