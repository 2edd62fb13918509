//! The log files. Lines gather in memory, and a thread for each file writes them, so a slow disk
//! costs lines and never messages.

mod file;
mod pdu;
mod repeats;

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use file::{RotatingFile, Shared};
use parking_lot::Mutex;
pub use pdu::Flow;
use repeats::{Admission, Repeats};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use crate::config::General;
use crate::ids::LinkId;
use crate::logfmt::Line;
use crate::time::Time;

/// A file's lines are handed to its thread at this size, if no flush comes first.
const CHUNK_BYTES: usize = 64 << 10;
/// How many chunks may wait for the disk.
const BACKLOG_CHUNKS: usize = 256;

pub struct Log {
    buffer: Mutex<Buffer>,
    shared: Arc<Shared>,
    _worker: WorkerGuard,
}

struct Buffer {
    bytes: Vec<u8>,
    writer: NonBlocking,
}

impl Log {
    fn new(name: &str, sink: impl Write + Send + 'static, shared: Arc<Shared>) -> Log {
        let builder =
            NonBlockingBuilder::default().buffered_lines_limit(BACKLOG_CHUNKS).thread_name(name);
        let (writer, worker) = builder.finish(sink);
        Log { buffer: Mutex::new(Buffer { bytes: Vec::new(), writer }), shared, _worker: worker }
    }

    pub fn line(&self, at: Time, link: LinkId, write: impl FnOnce(&mut Line)) {
        let mut bytes = format!("{at} |{link}| ").into_bytes();
        write(&mut Line(&mut bytes));
        bytes.push(b'\n');
        self.append(&bytes);
    }

    /// Adds whole lines.
    pub fn append(&self, lines: &[u8]) {
        let buffer = &mut *self.buffer.lock();
        buffer.bytes.extend_from_slice(lines);
        if buffer.bytes.len() >= CHUNK_BYTES {
            self.hand_over(buffer);
        }
    }

    pub fn flush(&self) {
        self.hand_over(&mut self.buffer.lock());
    }

    fn hand_over(&self, buffer: &mut Buffer) {
        if buffer.bytes.is_empty() {
            return;
        }
        let counter = buffer.writer.error_counter();
        let dropped = counter.dropped_lines();
        if buffer.writer.write_all(&buffer.bytes).is_err() || counter.dropped_lines() > dropped {
            self.shared.count_lost(&buffer.bytes);
        }
        buffer.bytes.clear();
    }

    /// Whether the operator has asked for messages' text in the logs.
    pub fn shows_text(&self) -> bool {
        self.shared.text.load(Relaxed)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.flush();
    }
}

pub struct Logs {
    dir: PathBuf,
    shared: Arc<Shared>,
    files: Mutex<HashMap<String, Arc<Log>>>,
    general: Vec<Log>,
    repeats: Mutex<Repeats>,
    verbose: bool,
}

/// How much of the general log also goes to standard error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Echo {
    None,
    General,
    /// With the lines that only `-debug` asks for.
    Debug,
}

impl Logs {
    pub fn open(dir: &Path, general: &General, echo: Echo) -> io::Result<Logs> {
        std::fs::create_dir_all(dir)?;
        let shared = Arc::new(Shared::default());
        let mut file = RotatingFile::new(dir.join("general"), shared.clone());
        file.open()?;
        let mut outputs = vec![Log::new("log", file, shared.clone())];
        outputs
            .extend((echo != Echo::None).then(|| Log::new("stderr", io::stderr(), shared.clone())));
        let (files, repeats) = Default::default();
        let logs = Logs {
            dir: dir.into(),
            shared,
            files,
            general: outputs,
            repeats,
            verbose: echo == Echo::Debug,
        };
        logs.configure(general);
        Ok(logs)
    }

    /// Applies the settings, has every file reopened, and starts the counts of repeats again.
    pub fn configure(&self, general: &General) {
        self.shared.size.store(general.log_size, Relaxed);
        self.shared.keep.store(general.log_keep, Relaxed);
        self.shared.text.store(general.log_text, Relaxed);
        self.shared.generation.fetch_add(1, Relaxed);
        self.report_suppressed(Time::NEVER);
        self.repeats.lock().limit = general.log_repeat;
        self.files.lock().retain(|_, log| Arc::strong_count(log) > 1);
    }

    /// The log `KIND.NAME`.
    pub fn file(&self, kind: &str, name: &str) -> Arc<Log> {
        let mut files = self.files.lock();
        let log = files.entry(format!("{kind}.{name}")).or_insert_with_key(|name| {
            let file = RotatingFile::new(self.dir.join(name), self.shared.clone());
            Arc::new(Log::new("log", file, self.shared.clone()))
        });
        log.clone()
    }

    pub fn flush(&self) {
        self.files.lock().values().for_each(|log| log.flush());
    }

    /// Writes to the general log, for an event that only the operator can repeat.
    pub fn announce(&self, text: impl Display) {
        self.write(LinkId::NONE, &text.to_string());
    }

    /// Writes to the general log, unless the calling line of code has done so too often of late
    /// about this `subject`.
    #[track_caller]
    pub fn report(&self, link: LinkId, subject: &str, text: impl Display) {
        self.report_from(Location::caller(), link, subject, text);
    }

    pub fn report_from(
        &self,
        place: &'static Location<'static>,
        link: LinkId,
        subject: &str,
        text: impl Display,
    ) {
        let admission = self.repeats.lock().admit(place, subject, &text, Time::wall());
        match admission {
            Admission::Write => self.write(link, &text.to_string()),
            Admission::Last => {
                self.write(link, &format!("{text} (further messages like this are suppressed)"))
            }
            Admission::Suppress => {}
        }
    }

    pub fn debug(&self, link: LinkId, text: impl Display) {
        if self.verbose {
            self.write(link, &format!("debug: {text}"));
        }
    }

    /// Ends the periods of suppression that have run their time by `now`.
    pub fn report_suppressed(&self, now: Time) {
        let ended = self.repeats.lock().end_periods(now);
        for (count, example) in ended {
            self.announce(format_args!("Suppressed {count} more like: {example}"));
        }
    }

    fn write(&self, link: LinkId, text: &str) {
        let text: String = text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
        for log in &self.general {
            log.line(Time::wall(), link, |line| {
                line.text(&text);
            });
            log.flush();
        }
    }

    pub fn lost_lines(&self) -> u64 {
        self.shared.lost.load(Relaxed)
    }
}
