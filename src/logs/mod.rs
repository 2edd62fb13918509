//! The log files. Lines gather in memory, and other threads write them, so a slow disk costs lines
//! and never messages.

mod file;
mod folder;
mod outlet;
mod pdu;
mod repeats;

use std::fmt::Display;
use std::io;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use file::{RotatingFile, Shared};
use folder::Folder;
use outlet::Outlet;
use parking_lot::Mutex;
pub use pdu::Flow;
use repeats::{Admission, Repeats};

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
pub struct Log {
    connector: Name,
    folder: Arc<Outlet>,
}

impl Log {
    pub fn line(&self, at: Time, link: LinkId, write: impl FnOnce(&mut LogLine)) {
        let line = line(at, link, write);
        self.folder.append(|chunk| folder::address(chunk, "pdu", &self.connector, &line));
    }

    pub fn flush(&self) {
        self.folder.flush();
    }

    /// Whether the operator has asked for messages' text in the logs.
    pub fn shows_text(&self) -> bool {
        self.folder.shared.text.load(Relaxed)
    }
}

pub struct Logs {
    shared: Arc<Shared>,
    folder: Arc<Outlet>,
    general: Vec<Outlet>,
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
        let mut outputs = vec![Outlet::new("log", file, shared.clone())];
        outputs.extend(
            (echo != Echo::None).then(|| Outlet::new("stderr", io::stderr(), shared.clone())),
        );
        let files = Folder::new(dir.into(), shared.clone());
        let folder = background::start(|| Outlet::new("logs", files, shared.clone()))?;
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

    /// Applies the settings, has every file reopened, and starts the counts of repeats again.
    pub fn configure(&self, general: &General) {
        self.shared.size.store(general.log_size, Relaxed);
        self.shared.keep.store(general.log_keep, Relaxed);
        self.shared.text.store(general.log_text, Relaxed);
        self.reopen();
        self.report_suppressed(Time::NEVER);
        self.repeats.lock().limit = general.log_repeat;
    }

    /// Has each file opened anew before its next line.
    pub fn reopen(&self) {
        self.shared.generation.fetch_add(1, Relaxed);
    }

    /// Adds whole lines to the log `KIND.NAME`.
    pub fn append(&self, kind: &str, name: &str, lines: &[u8]) {
        self.folder.append(|chunk| folder::address(chunk, kind, name, lines));
    }

    pub fn pdu_log(&self, connector: &Name) -> Arc<Log> {
        Arc::new(Log { connector: connector.clone(), folder: self.folder.clone() })
    }

    pub fn flush(&self) {
        self.folder.flush();
    }

    /// Writes to the general log, for an event that only the operator can repeat.
    pub fn announce(&self, text: impl Display) {
        self.announce_all([text]);
    }

    /// As `announce`. Thousands of lines that came one by one would not all find room.
    pub fn announce_all(&self, texts: impl IntoIterator<Item = impl Display>) {
        texts.into_iter().for_each(|text| self.add(LinkId::NONE, &text.to_string()));
        self.general.iter().for_each(Outlet::flush);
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
        self.add(link, text);
        self.general.iter().for_each(Outlet::flush);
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
