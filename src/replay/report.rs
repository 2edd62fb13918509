//! Counts what the policies would have done, and writes each row's verdict to the --rows file.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::export::{Layout, Row, Skipped};
use crate::config::{Config, Direction, Field, Name, Policy};
use crate::sheet;
use crate::throttle::{Effect, HotKeys, Key, PolicyId, Question};
use crate::time::Time;

const TRACKED_KEYS: usize = 100_000;
const WORST_KEYS: usize = 5;
const NAMED_ROWS: u64 = 10;

#[derive(Default, Serialize)]
pub struct Summary {
    pub messages: u64,
    /// `passed` (without delay), `delayed` and `rejected` add up to `messages`.
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
    /// `unreadable`, `late` and `later_parts` count rows that are not in `messages`.
    pub unreadable: u64,
    pub late: u64,
    pub later_parts: u64,
    /// Counts of the rows that are not submissions, by kind: `inbound`, `receipt` or `repeat`.
    pub left_out: BTreeMap<&'static str, u64>,
    /// For each meaning, such as `time`, the name of the file's column that was read for it.
    pub columns: BTreeMap<&'static str, String>,
    pub unread_columns: Vec<String>,
    /// A hash of each line's verdict and delay, which shows whether two replays of a file agree.
    #[serde(skip)]
    pub digest: u64,
    #[serde(skip)]
    pub learned: super::learned::Learned,
    pub policies: Vec<PolicySummary>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct PolicySummary {
    pub name: Name,
    pub direction: Direction,
    #[serde(flatten)]
    pub counts: Counts,
    pub delay_seconds: BTreeMap<&'static str, f64>,
    pub worst_keys: Vec<(String, u64)>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
    pub logged: u64,
}

struct PolicyStats {
    counts: Counts,
    milliseconds: Histogram<u64>,
    hot: HotKeys<String>,
}

pub struct Report {
    /// Indexed by `PolicyId`, because a new engine numbers policies in the configuration's order.
    policies: Vec<Arc<Policy>>,
    stats: BTreeMap<(PolicyId, usize), PolicyStats>,
    lacking: BTreeMap<PolicyId, (Field, u64)>,
    summary: Summary,
    rows: Option<csv::Writer<File>>,
}

impl Report {
    pub fn new(config: &Config, layout: &Layout, rows: Option<&Path>) -> anyhow::Result<Report> {
        let open = |path: &Path| {
            csv::Writer::from_path(path).with_context(|| format!("cannot write {}", path.display()))
        };
        let mut rows = rows.map(open).transpose()?;
        let header = [
            "line",
            "time",
            "user",
            "source",
            "destination",
            "verdict",
            "policy",
            "delay_seconds",
            "text",
        ];
        rows.iter_mut().try_for_each(|rows| rows.write_record(header))?;
        let ((stats, lacking), (columns, unread_columns)) = (Default::default(), layout.summary());
        let summary = Summary {
            columns: columns.into_iter().collect(),
            unread_columns,
            ..Summary::default()
        };
        Ok(Report { policies: config.policies.clone(), stats, lacking, summary, rows })
    }

    pub fn note(&mut self, text: String) {
        self.summary.notes.push(text);
    }

    pub fn skipped(&mut self, line: u64, skipped: Skipped) {
        match skipped {
            Skipped::NonSubmission(kind) => {
                *self.summary.left_out.entry(kind.word()).or_default() += 1
            }
            Skipped::Unreadable(cause) => {
                self.summary.unreadable += 1;
                if self.summary.unreadable <= NAMED_ROWS {
                    self.note(format!("Line {line} is left out: {cause}"));
                }
            }
        }
    }

    pub fn late(&mut self, row: &Row, newest_line: u64) -> anyhow::Result<()> {
        self.summary.late += 1;
        if self.summary.late == 1 {
            self.note(format!("Line {} is the first that is too far out of order, behind line {newest_line}; check both, sort the file oldest first, or raise --max-age", row.line));
        }
        self.write_row(row, "late", "", Duration::ZERO)
    }

    pub fn later_part(&mut self, row: &Row) -> anyhow::Result<()> {
        self.summary.later_parts += 1;
        self.write_row(row, "as its first part", "", Duration::ZERO)
    }

    pub fn lacks(&mut self, policy: PolicyId, field: Field) {
        self.lacking.entry(policy).or_insert((field, 0)).1 += 1;
    }

    fn stats_of(&mut self, policy: PolicyId, direction: Direction) -> &mut PolicyStats {
        self.stats.entry((policy, direction as usize)).or_insert_with(|| PolicyStats {
            counts: Counts::default(),
            milliseconds: Histogram::new(4).expect("4 digits are within the histogram's range"),
            hot: HotKeys::new(TRACKED_KEYS),
        })
    }

    /// Counts one verdict on a row. `holder` is the policy that has delayed the row so far, and
    /// does not count the row a second time. Returns the policy that delayed or rejected the row,
    /// or else a policy that logged it, with the word for that effect.
    pub fn verdict(
        &mut self,
        question: &Question,
        holder: Option<PolicyId>,
        describe: impl Fn(&Policy, Key) -> String,
    ) -> Option<(PolicyId, &'static str)> {
        let mut affected = None;
        for (check, effect) in question.effects() {
            let policy = self.policies[check.policy.0 as usize].clone();
            let PolicyStats { counts, hot, .. } = self.stats_of(check.policy, question.direction);
            let (count, word) = match effect {
                Effect::Passed => {
                    counts.passed += u64::from(holder != Some(check.policy));
                    continue;
                }
                Effect::Delayed(_) if holder == Some(check.policy) => continue,
                Effect::Delayed(_) => (&mut counts.delayed, "delay"),
                Effect::Rejected => (&mut counts.rejected, "reject"),
                Effect::Logged => (&mut counts.logged, "log"),
            };
            *count += 1;
            hot.heat(check.key, Time::ZERO, || describe(&policy, check.key));
            affected = if effect == Effect::Logged {
                affected.or(Some((check.policy, word)))
            } else {
                Some((check.policy, word))
            };
        }
        affected
    }

    pub fn waited(&mut self, policy: PolicyId, direction: Direction, time: Duration) {
        let _ = self.stats_of(policy, direction).milliseconds.record(time.as_millis() as u64);
    }

    /// Counts a row's final outcome. `affected_by` is the last policy that delayed, rejected or
    /// logged the row.
    pub fn end(
        &mut self,
        row: &Row,
        affected_by: Option<(PolicyId, &'static str)>,
        delay: Duration,
        is_sent: bool,
    ) -> anyhow::Result<()> {
        let (policy, word) = affected_by.map_or((None, "pass"), |(id, word)| {
            (Some(self.policies[id.0 as usize].name.clone()), word)
        });
        let summary = &mut self.summary;
        let (count, word) = match is_sent {
            false => (&mut summary.rejected, "reject"),
            true if delay.is_zero() => (&mut summary.passed, word),
            true => (&mut summary.delayed, "delay"),
        };
        (*count, summary.messages) = (*count + 1, summary.messages + 1);
        let outcome = (row.line, word, delay.as_micros() as u64);
        summary.digest = summary
            .digest
            .wrapping_add(BuildHasherDefault::<DefaultHasher>::default().hash_one(outcome));
        self.write_row(row, word, policy.as_deref().unwrap_or(""), delay)
    }

    /// Counts a row that is never released, as under a policy with LIMIT=0 and MODE=DELAY.
    pub fn held_forever(&mut self, row: &Row, holder: Option<PolicyId>) -> anyhow::Result<()> {
        self.summary.messages += 1;
        self.summary.delayed += 1;
        let policy = holder.map(|id| self.policies[id.0 as usize].name.clone());
        self.write_row(row, "hold", policy.as_deref().unwrap_or(""), Duration::ZERO)
    }

    fn write_row(
        &mut self,
        row: &Row,
        verdict: &str,
        policy: &str,
        delay: Duration,
    ) -> anyhow::Result<()> {
        let Some(rows) = &mut self.rows else { return Ok(()) };
        let cells = [&row.user, &row.source, &row.destination, &row.text];
        let [user, source, destination, text] =
            cells.map(|it| sheet::harmless(it.as_deref().unwrap_or("")));
        let [line, time, delay] =
            [row.line.to_string(), row.time.to_string(), delay.as_secs_f64().to_string()];
        let cells: [&str; 9] =
            [&line, &time, &user, &source, &destination, verdict, policy, &delay, &text];
        Ok(rows.write_record(cells)?)
    }

    pub fn finish(mut self) -> anyhow::Result<Summary> {
        self.rows.iter_mut().try_for_each(csv::Writer::flush)?;
        for (index, policy) in self.policies.iter().enumerate() {
            let id = PolicyId(index as u32);
            let note = match self.lacking.get(&id) {
                Some((field, rows)) => format!(
                    "{} needs {field}, which the file lacks in {rows} rows; it was not asked about those",
                    policy.name
                ),
                None if self.stats.keys().all(|&(other, _)| other != id) => {
                    format!("{} had no say on any row", policy.name)
                }
                None => continue,
            };
            self.summary.notes.push(note);
        }
        for ((id, direction), PolicyStats { counts, milliseconds, hot }) in self.stats {
            let marks = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("max", 1.0)]
                .into_iter()
                .filter(|_| !milliseconds.is_empty());
            let seconds = |quantile| {
                milliseconds.lowest_equivalent(milliseconds.value_at_quantile(quantile)) as f64
                    / 1000.0
            };
            let mut worst_keys: Vec<_> =
                hot.counts().map(|(key, count)| (key.clone(), count)).collect();
            worst_keys.sort_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
            worst_keys.truncate(WORST_KEYS);
            self.summary.policies.push(PolicySummary {
                name: self.policies[id.0 as usize].name.clone(),
                direction: Direction::BOTH[direction],
                counts,
                delay_seconds: marks.map(|(name, quantile)| (name, seconds(quantile))).collect(),
                worst_keys,
            });
        }
        Ok(self.summary)
    }
}
