//! All log files but `general`. One thread writes them all, so each batch of lines is sent to that
//! thread together with its file's name.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::file::{RotatingFile, Shared};

/// Appends `KIND.NAME`, a NUL, the length of `lines`, a NUL and `lines` to a chunk. This header has
/// no newline, so lost lines can be counted by the chunk's newlines.
pub fn push_lines(chunk: &mut Vec<u8>, kind: &str, name: &str, lines: &[u8]) {
    for word in [kind, ".", name, "\0", itoa::Buffer::new().format(lines.len()), "\0"] {
        chunk.extend_from_slice(word.as_bytes());
    }
    chunk.extend_from_slice(lines);
}

fn next_piece<'a>(chunk: &mut &'a [u8]) -> Option<(&'a str, &'a [u8])> {
    let mut parts = chunk.splitn(3, |&byte| byte == 0);
    let name = str::from_utf8(parts.next()?).ok()?;
    let length = str::from_utf8(parts.next()?).ok()?.parse().ok()?;
    let (lines, rest) = parts.next()?.split_at_checked(length)?;
    *chunk = rest;
    Some((name, lines))
}

pub struct Folder {
    dir: PathBuf,
    shared: Arc<Shared>,
    open: HashMap<String, RotatingFile>,
    generation: u32,
}

impl Folder {
    pub fn new(dir: PathBuf, shared: Arc<Shared>) -> Folder {
        Folder { dir, shared, open: HashMap::new(), generation: 0 }
    }
}

impl Write for Folder {
    fn write(&mut self, chunk: &[u8]) -> io::Result<usize> {
        let generation = self.shared.generation.load(Relaxed);
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.open.clear();
        }
        let (mut rest, mut by_file) = (chunk, BTreeMap::<&str, Vec<&[u8]>>::new());
        while let Some((name, lines)) = next_piece(&mut rest) {
            by_file.entry(name).or_default().push(lines);
        }
        for (name, pieces) in by_file {
            let new = || RotatingFile::new(self.dir.join(name), self.shared.clone());
            let mut file = self.open.remove(name).unwrap_or_else(new);
            file.write_all(&pieces.concat())?;
            // A policy's log is closed again, or thousands would use up the descriptors.
            if !name.starts_with("throttle.") {
                self.open.insert(name.into(), file);
            }
        }
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
