//! Detects a file's format and encoding, and reads the file as records.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::PathBuf;

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;

use super::record::Visit;
use super::{json, logs, table};

/// How much of a file is looked at to tell its kind and find its header.
const SAMPLE_BYTES: u64 = 64 << 10;

/// A file that can be read again and again.
pub struct Source {
    path: PathBuf,
    encoding: Option<&'static Encoding>,
    /// A pipe can be read only once, so its contents are copied to this temporary file.
    _copy: Option<tempfile::NamedTempFile>,
}

impl Source {
    pub fn open(path: PathBuf, encoding: Option<&'static Encoding>) -> io::Result<Source> {
        let mut file = File::open(&path)?;
        if file.metadata()?.is_file() {
            return Ok(Source { path, encoding, _copy: None });
        }
        let mut copy = tempfile::NamedTempFile::new()?;
        io::copy(&mut file, &mut copy)?;
        Ok(Source { path: copy.path().into(), encoding, _copy: Some(copy) })
    }

    pub(super) fn read(&self, progress: &ProgressBar, visit: &mut Visit) -> anyhow::Result<()> {
        let file = File::open(&self.path)?;
        progress.set_length(file.metadata()?.len());
        progress.set_position(0);
        let (sample, file) = peek(progress.wrap_read(file))?;
        let unmarked = match sample[..] {
            [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, ..] | [0x1F, 0x8B, ..] => {
                anyhow::bail!("this is a workbook or an archive; save or unpack it as CSV")
            }
            [0, _, ..] => Some(encoding_rs::UTF_16BE),
            [_, 0, ..] => Some(encoding_rs::UTF_16LE),
            _ => None,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(self.encoding.or(unmarked))
            .bom_override(true)
            .strip_bom(true)
            .build(file);
        // Append a line feed, in case the last line has none.
        let (sample, text) =
            peek(LineFeeds { text: decoded, follows_return: false }.chain(&b"\n"[..]))?;
        let head = String::from_utf8_lossy(&sample);
        let lines =
            || head.lines().map(trimmed).filter(|line| !line.is_empty() && !is_comment(line));
        match lines().next().unwrap_or("") {
            _ if json::is_lines(lines()) => {
                by_line(text, &mut |number, line| json::line(number, line, visit))
            }
            first if json::is_document(first) => json::document(text, visit),
            _ => match logs::reader_of(lines().take(200)) {
                Some(read) => by_line(text, &mut |number, line| {
                    read(line).map_or(Ok(true), |it| visit(number, it))
                }),
                None => table::read(text, &sample, visit),
            },
        }
    }
}

/// Returns the first bytes of `source`, and a reader that still yields every byte of `source`.
fn peek(mut source: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut sample = Vec::new();
    source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
    Ok((sample.clone(), Cursor::new(sample).chain(source)))
}

fn trimmed(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\x1A'))
}

fn is_comment(line: &str) -> bool {
    line.starts_with('#') || line.starts_with("//")
}

fn by_line(
    text: impl Read,
    visit: &mut dyn FnMut(u64, &str) -> anyhow::Result<bool>,
) -> anyhow::Result<()> {
    for (number, line) in (1..).zip(BufReader::new(text).split(b'\n')) {
        let line = line?;
        let line = str::from_utf8(&line)
            .map_or_else(|_| encoding_rs::WINDOWS_1252.decode(&line).0, Cow::Borrowed);
        let line = trimmed(&line);
        if !line.is_empty() && !is_comment(line) && !visit(number, line)? {
            break;
        }
    }
    Ok(())
}

/// Ends each line with one LF, whether it had CRLF or CR, so that lines can be counted.
struct LineFeeds<R> {
    text: R,
    follows_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.text.read(buffer)?;
            if length == 0
                || !self.follows_return && memchr::memchr(b'\r', &buffer[..length]).is_none()
            {
                return Ok(length);
            }
            let mut kept = 0;
            for index in 0..length {
                let byte = buffer[index];
                if !(std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}
