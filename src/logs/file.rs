//! A log file that rotates by size and reopens on request. Only a log's writer thread uses it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// The settings and counters that all log files share.
#[derive(Default)]
pub struct Shared {
    pub size: AtomicU64,
    pub keep: AtomicU32,
    pub text: AtomicBool,
    /// Files reopen when this changes.
    pub generation: AtomicU32,
    pub lost: AtomicU64,
}

impl Shared {
    pub fn count_lost(&self, lines: &[u8]) {
        self.lost.fetch_add(memchr::memchr_iter(b'\n', lines).count() as u64, Relaxed);
    }
}

pub struct RotatingFile {
    path: PathBuf,
    shared: Arc<Shared>,
    file: Option<File>,
    length: u64,
    generation: u32,
}

impl RotatingFile {
    pub fn new(path: PathBuf, shared: Arc<Shared>) -> RotatingFile {
        RotatingFile { path, shared, file: None, length: 0, generation: 0 }
    }

    pub fn open(&mut self) -> io::Result<&mut File> {
        let generation = self.shared.generation.load(Relaxed);
        let file = match self.file.take().filter(|_| self.generation == generation) {
            Some(file) => file,
            None => {
                let file = File::options().append(true).create(true).open(&self.path)?;
                (self.length, self.generation) = (file.metadata()?.len(), generation);
                file
            }
        };
        Ok(self.file.insert(file))
    }

    /// Old files end in `~1`, `~2` and so on. No connector's or policy's name contains `~`, so an
    /// old file cannot clash with another log.
    fn rotate(&mut self) -> io::Result<()> {
        self.file = None;
        let numbered = |number: u32| PathBuf::from(format!("{}~{number}", self.path.display()));
        let keep = self.shared.keep.load(Relaxed);
        for number in (1..keep).rev() {
            let _ = fs::rename(numbered(number), numbered(number + 1));
        }
        if keep == 0 { fs::remove_file(&self.path) } else { fs::rename(&self.path, numbered(1)) }
    }

    /// Writes as many whole lines as fit under LOG_SIZE, or else rotates. Returns the rest.
    fn write_lines<'a>(&mut self, lines: &'a [u8]) -> io::Result<&'a [u8]> {
        self.open()?;
        let room =
            self.shared.size.load(Relaxed).saturating_sub(self.length).min(lines.len() as u64);
        let last_newline = match memchr::memrchr(b'\n', &lines[..room as usize]) {
            Some(at) => at,
            None if self.length == 0 => memchr::memchr(b'\n', lines).unwrap_or(lines.len() - 1),
            None => return self.rotate().map(|()| lines),
        };
        let (now, later) = lines.split_at(last_newline + 1);
        self.open()?.write_all(now)?;
        self.length += now.len() as u64;
        Ok(later)
    }
}

impl Write for RotatingFile {
    fn write(&mut self, chunk: &[u8]) -> io::Result<usize> {
        let mut rest = chunk;
        while !rest.is_empty() {
            rest = self.write_lines(rest).unwrap_or_else(|_| {
                self.shared.count_lost(rest);
                self.file = None;
                &[]
            });
        }
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
