//! The log files. Lines are buffered in memory and written by other threads, so a slow disk loses
//! log lines but never delays messages.

mod file;
mod folder;
mod pdu;
mod repeats;
mod writer;

use std::fmt::Display;
use std::io;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use file::{RotatingFile, Shared};
use folder::Folder;
use parking_lot::Mutex;
pub use pdu::PduDirection;
use repeats::{Admission, Repeats};
use writer::LogWriter;

use crate::background;
use crate::config::{General, Name};
use crate::ids::LinkId;
use crate::logfmt::LogLine;
use crate::time::Time;

fn line(at: Time, link: LinkId, write: impl FnOnce(&mut LogLine)) -> Vec<u8> {
    let mut bytes = format!("{at} |{link}| ").into_bytes();
    write(&mut LogLine(&mut bytes));
    bytes.push(b'\n');
    bytes
}

/// A connector's log of PDUs.
pub struct PduLog {
    connector: Name,
    folder: Arc<LogWriter>,
}

impl PduLog {
    pub fn line(&self, at: Time, link: LinkId, write: impl FnOnce(&mut LogLine)) {
        let line = line(at, link, write);
        self.folder.append(|chunk| folder::push_lines(chunk, "pdu", &self.connector, &line));
    }

    pub fn flush(&self) {
        self.folder.flush();
    }

    /// Whether LOGTEXT allows the text of messages in the logs.
    pub fn shows_text(&self) -> bool {
        self.folder.shared.text.load(Relaxed)
    }
}

pub struct Logs {
    shared: Arc<Shared>,
    folder: Arc<LogWriter>,
    general: Vec<LogWriter>,
    repeats: Mutex<Repeats>,
    verbose: bool,
}

/// How much of the general log also goes to standard error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Echo {
    None,
    General,
    /// The general log, plus the lines that are written only with `-debug`.
    Debug,
}

impl Logs {
    pub fn open(dir: &Path, general: &General, echo: Echo) -> io::Result<Logs> {
        std::fs::create_dir_all(dir)?;
        let shared = Arc::new(Shared::default());
        let mut file = RotatingFile::new(dir.join("general"), shared.clone());
        file.open()?;
        let mut outputs = vec![LogWriter::new("log", file, shared.clone())];
        outputs.extend(
            (echo != Echo::None).then(|| LogWriter::new("stderr", io::stderr(), shared.clone())),
        );
        let files = Folder::new(dir.into(), shared.clone());
        let folder = background::start(|| LogWriter::new("logs", files, shared.clone()))?;
        let logs = Logs {
            shared,
            folder: folder.into(),
            general: outputs,
            repeats: Mutex::default(),
            verbose: echo == Echo::Debug,
        };
        logs.configure(general);
        Ok(logs)
    }

    /// Applies the settings, makes every file reopen, and resets the suppression of repeated lines.
    pub fn configure(&self, general: &General) {
        self.shared.size.store(general.log_size, Relaxed);
        self.shared.keep.store(general.log_keep, Relaxed);
        self.shared.text.store(general.log_text, Relaxed);
        self.reopen();
        self.report_suppressed(Time::NEVER);
        self.repeats.lock().limit = general.log_repeat;
    }

    /// Makes each file reopen before its next line, as an external log rotation needs.
    pub fn reopen(&self) {
        self.shared.generation.fetch_add(1, Relaxed);
    }

    /// Adds whole lines to the log `KIND.NAME`.
    pub fn append(&self, kind: &str, name: &str, lines: &[u8]) {
        self.folder.append(|chunk| folder::push_lines(chunk, kind, name, lines));
    }

    pub fn pdu_log(&self, connector: &Name) -> Arc<PduLog> {
        Arc::new(PduLog { connector: connector.clone(), folder: self.folder.clone() })
    }

    pub fn flush(&self) {
        self.folder.flush();
    }

    /// Writes to the general log without suppressing repeats. Use it only for events that a peer
    /// cannot trigger, such as a reload.
    pub fn announce(&self, text: impl Display) {
        self.announce_all([text]);
    }

    /// As `announce`, with one flush for all lines. A flush per line could overflow the writer
    /// thread's queue, and lose lines.
    pub fn announce_all(&self, texts: impl IntoIterator<Item = impl Display>) {
        texts.into_iter().for_each(|text| self.add(LinkId::NONE, &text.to_string()));
        self.general.iter().for_each(LogWriter::flush);
    }

    /// Writes to the general log, unless the calling line of code has already written LOG_REPEAT
    /// lines about this `subject` in the current ten-minute period.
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

    /// Ends the suppression periods that have expired, and logs how many lines each suppressed.
    pub fn report_suppressed(&self, now: Time) {
        let ended = self.repeats.lock().end_periods(now);
        for (count, example) in ended {
            self.announce(format_args!("Suppressed {count} more like: {example}"));
        }
    }

    fn write(&self, link: LinkId, text: &str) {
        self.add(link, text);
        self.general.iter().for_each(LogWriter::flush);
    }

    fn add(&self, link: LinkId, text: &str) {
        let text: String = text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
        let line = line(Time::wall(), link, |line| _ = line.text(&text));
        self.general.iter().for_each(|log| log.append(|chunk| chunk.extend(&line)));
    }

    pub fn lost_lines(&self) -> u64 {
        self.shared.lost.load(Relaxed)
    }
}
