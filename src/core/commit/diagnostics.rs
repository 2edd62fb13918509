//! What the operator is told besides the events: the general log, the policies' logs, and the totals
//! for the charts and the metrics.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::io::Write;
use std::panic::Location;
use std::time::Duration;

use prometheus::{Histogram, HistogramOpts};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::io::Notice;
use crate::ids::LinkId;
use crate::logfmt::LogLine;
use crate::throttle::PolicyId;
use crate::time::Time;

const SAMPLE_SECONDS: u64 = 10;
/// How far back the charts and the most throttled keys go.
pub const TIMELINE: Duration = Duration::from_secs(3600);

/// Messages that an SMSC has taken, and verdicts that have delayed or rejected one.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
}

pub struct Diagnostics {
    wall: Time,
    /// The start of the last line. A batch's lines share it, and it is slow to format.
    prefix: (Time, LinkId, Vec<u8>),
    shows_text: bool,
    lines: BTreeMap<PolicyId, Vec<u8>>,
    notices: Vec<Notice>,

    totals: Totals,
    /// The totals at the start of each interval, by Unix time.
    timeline: VecDeque<(u64, Totals)>,
    sync_seconds: Histogram,
    delay_seconds: Histogram,
}

impl Default for Diagnostics {
    fn default() -> Diagnostics {
        let histogram = |name: &str, help: &str, buckets: &[f64]| {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into()))
                .expect("the name and the buckets are sound")
        };
        Diagnostics {
            wall: Time::ZERO,
            prefix: (Time::NEVER, LinkId::NONE, Vec::new()),
            shows_text: false,
            lines: BTreeMap::new(),
            notices: Vec::new(),

            totals: Totals::default(),
            timeline: VecDeque::new(),
            sync_seconds: histogram(
                "sync_seconds",
                "Time for one sync of the spool.",
                &[0.0005, 0.001, 0.002, 0.005, 0.01, 0.05, 0.25, 1.0],
            ),
            delay_seconds: histogram(
                "delay_seconds",
                "Age of a held message when its policy let it go.",
                &[0.1, 1.0, 10.0, 60.0, 600.0, 3600.0, 86_400.0],
            ),
        }
    }
}

impl Diagnostics {
    /// Sets the time of the lines that follow.
    pub fn set_time(&mut self, wall: Time) {
        self.wall = wall;
    }

    pub fn set_shows_text(&mut self, shows_text: bool) {
        self.shows_text = shows_text;
    }

    pub fn shows_text(&self) -> bool {
        self.shows_text
    }

    /// Adds a line to a policy's log.
    pub fn line(&mut self, policy: PolicyId, link: LinkId, write: impl FnOnce(&mut LogLine)) {
        let (time, last_link, prefix) = &mut self.prefix;
        if (*time, *last_link) != (self.wall, link) {
            (*time, *last_link) = (self.wall, link);
            prefix.clear();
            let _ = write!(prefix, "{time} |{link}| ");
        }
        let lines = self.lines.entry(policy).or_default();
        lines.extend_from_slice(prefix);
        write(&mut LogLine(lines));
        lines.push(b'\n');
    }

    /// For the general log, unless the calling line of code has too often said so about `subject`.
    #[track_caller]
    pub fn report(&mut self, link: LinkId, subject: &str, text: impl Display) {
        let origin = Some((Location::caller(), subject.into()));
        self.notices.push(Notice { link, text: text.to_string(), origin });
    }

    /// For the general log, of an event that only the operator can repeat.
    pub fn announce(&mut self, text: impl Display) {
        self.notices.push(Notice { link: LinkId::NONE, text: text.to_string(), origin: None });
    }

    pub fn poll_lines(&mut self) -> BTreeMap<PolicyId, Vec<u8>> {
        std::mem::take(&mut self.lines)
    }

    pub fn poll_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn timeline(&self) -> Vec<(u64, Totals)> {
        self.timeline.iter().copied().collect()
    }

    pub fn histograms(&self) -> Vec<Histogram> {
        vec![self.sync_seconds.clone(), self.delay_seconds.clone()]
    }

    /// Adds a point to the charts, if one is due.
    pub fn sample(&mut self) {
        let start = self.wall.0 / 1_000_000 / SAMPLE_SECONDS * SAMPLE_SECONDS;
        if self.timeline.back().is_none_or(|&(last, _)| last != start) {
            self.timeline.retain(|&(at, _)| at < start && at + TIMELINE.as_secs() >= start);
            self.timeline.push_back((start, self.totals));
        }
    }

    pub fn passed(&mut self) {
        self.totals.passed += 1;
    }

    pub fn synced(&mut self, took: Duration) {
        self.sync_seconds.observe(took.as_secs_f64());
    }

    pub fn released(&mut self, age: Duration) {
        self.delay_seconds.observe(age.as_secs_f64());
    }

    pub fn delayed(&mut self) {
        self.totals.delayed += 1;
    }

    pub fn rejected(&mut self) {
        self.totals.rejected += 1;
    }
}
